//! Whose history goes when room is made. These tests take the scheduler's part, so that they choose the moment.

use crate::prelude::*;
use tallyhook_core::TenantId;
use tallyhook_store::{Config, Store};
use tallyhook_tests::embedded::store_config;

/// An installation with no scheduler, in which a quiet tenant has three deliveries in its history.
struct Unscheduled {
    rig: Rig,
    store: Store,
    sink: Sink,
    quiet: Sub,
}

impl Unscheduled {
    async fn start(partitions: u16) -> Self {
        let rig = Rig::new().with("partitions", &partitions.to_string());
        let rig = rig.running(&["api", "producer", "deliverer"]).await;
        let config = Config { memory_budget: Some(1 << 20), ..store_config(&rig, partitions) };
        let store = Store::open(config).await.unwrap();
        let sink = Sink::ok();
        let quiet = rig.api.subscribe("quiet", json!({ "url": sink.url("/") })).await;
        rig.amqp().await.publish(counted("quiet", 1..=3)).await;
        quiet.settles(3).await;
        Self { rig, store, sink, quiet }
    }

    /// Each event has about 1.4 KB in Redis.
    async fn add_history(&self, tenant: &str, events: u64) -> Sub {
        let sub = self.rig.api.subscribe(tenant, json!({ "url": self.sink.url("/"), "topics": ["sent"] })).await;
        self.rig.amqp().await.publish(sized(tenant, "sent", 1200, 1..=events)).await;
        sub.settles(events).await;
        sub
    }

    async fn add_backlog(&self, tenant: &str, events: u64, bytes: usize) -> Sub {
        let sub = self.rig.api.subscribe(tenant, json!({ "url": self.sink.url("/"), "topics": ["held"] })).await;
        sub.act("pause").await;
        self.rig.amqp().await.publish(sized(tenant, "held", bytes, (1000..).take(events as usize))).await;
        sub.reaches(json!({ "pending": events })).await;
        sub
    }

    fn partition_of(&self, tenant: &str) -> u16 {
        self.store.partition_of(&TenantId::parse(tenant).unwrap())
    }

    /// Trims until about 50 KB of history is left, as a caller that knows only of the quiet tenant's partition.
    async fn make_room(&self) -> u64 {
        let partitions = [self.partition_of("quiet")];
        self.store.measure(&partitions).await;
        let forgotten = self.store.make_room(&partitions, 0.0, Some(0.05)).await;
        assert_eq!(self.quiet.numbers("").await, one_to(3));
        forgotten
    }
}

#[tokio::test]
async fn room_is_made_by_whoever_holds_most_in_any_partition() {
    let product = Unscheduled::start(16).await;
    product.add_history("loud", 300).await;
    assert_ne!(product.partition_of("quiet"), product.partition_of("loud"));
    assert!(product.make_room().await > 200);
}

#[tokio::test]
async fn no_one_pays_for_a_deleted_backlog_that_is_still_being_freed() {
    let product = Unscheduled::start(1).await;
    product.add_history("middling", 20).await;
    for n in 0..3 {
        product.add_history(&format!("small{n}"), 1).await;
    }
    let loud = product.add_backlog("loud", 1000, 10).await;
    let location = product.store.subscription(&loud.id).await.unwrap().unwrap().location;
    loud.delete().await;
    // One step, of the four that it takes.
    product.store.work(location, None, Default::default()).await.unwrap();
    assert_eq!(product.make_room().await, 0);
}

#[tokio::test]
async fn a_backlog_of_small_events_hides_no_history() {
    let product = Unscheduled::start(1).await;
    product.add_backlog("paused", 2000, 10).await;
    product.add_history("loud", 300).await;
    assert!(product.make_room().await > 200);
}

#[tokio::test]
async fn the_history_of_many_small_tenants_adds_up() {
    let product = Unscheduled::start(1).await;
    for n in 0..30 {
        product.add_history(&format!("small{n}"), 2).await;
    }
    assert!(product.make_room().await > 0);
}

#[tokio::test]
async fn a_tenant_with_a_large_backlog_keeps_a_small_history() {
    let product = Unscheduled::start(1).await;
    product.add_backlog("loud", 10, 100_000).await;
    product.add_history("loud", 20).await;
    assert_eq!(product.make_room().await, 0);
}

#[tokio::test]
async fn a_long_backlog_does_not_make_its_tenant_lose_more() {
    let product = Unscheduled::start(1).await;
    product.add_backlog("loud", 1500, 10).await;
    let sub = product.add_history("loud", 0).await;
    // A list's entry goes whole, so these are settled a few at a time.
    for last in (5..=100).step_by(5) {
        product.rig.amqp().await.publish(sized("loud", "sent", 1200, last - 4..=last)).await;
        sub.settles(last).await;
    }
    let forgotten = product.make_room().await;
    assert!((1..100).contains(&forgotten), "{forgotten}");
}
