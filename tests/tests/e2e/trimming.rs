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
    async fn start() -> Self {
        let rig = Rig::new().with("partitions", "16").running(&["api", "producer", "deliverer"]).await;
        let store = Store::open(Config { memory_budget: Some(1 << 20), ..store_config(&rig, 16) }).await.unwrap();
        let sink = Sink::ok();
        let quiet = rig.api.subscribe("quiet", json!({ "url": sink.url("/") })).await;
        rig.amqp().await.publish(counted("quiet", 1..=3)).await;
        quiet.settles(3).await;
        Self { rig, store, sink, quiet }
    }

    fn partition_of(&self, tenant: &str) -> u16 {
        self.store.partition_of(&TenantId::parse(tenant).unwrap())
    }

    /// Trims until about 50 KB of history is left, as a caller that knows only of the quiet tenant's partition.
    async fn make_room(&self) -> u64 {
        let partitions = [self.partition_of("quiet")];
        self.store.measure(&partitions).await;
        self.store.make_room(&partitions, 0.0, Some(0.05)).await
    }
}

#[tokio::test]
async fn room_is_made_by_whoever_holds_most_in_any_partition() {
    let product = Unscheduled::start().await;
    let loud = product.rig.api.subscribe("loud", json!({ "url": product.sink.url("/") })).await;
    product.rig.amqp().await.publish(sized("loud", "x", 1000, 1..=300)).await;
    loud.settles(300).await;
    assert_ne!(product.partition_of("quiet"), product.partition_of("loud"));

    assert!(product.make_room().await > 200);
    assert_eq!(product.quiet.numbers("").await, one_to(3));
}

#[tokio::test]
async fn no_one_pays_for_a_deleted_backlog_that_is_still_being_freed() {
    let product = Unscheduled::start().await;
    let loud = product.rig.api.subscribe("loud", json!({ "url": product.sink.url("/") })).await;
    loud.act("pause").await;
    product.rig.amqp().await.publish(sized("loud", "x", 1000, 1..=1000)).await;
    loud.reaches(json!({ "pending": 1000 })).await;
    let location = product.store.subscription(&loud.id).await.unwrap().unwrap().location;
    loud.delete().await;
    // One step, of the four that it takes.
    product.store.work(location, None, Default::default()).await.unwrap();

    assert_eq!(product.make_room().await, 0);
    assert_eq!(product.quiet.numbers("").await, one_to(3));
}
