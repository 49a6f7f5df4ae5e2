//! What happens as Redis fills.

use crate::prelude::*;
use tallyhook_tests::servers::{RedisCluster, SLOTS_EACH};

/// Events of 20 KB that do not compress much.
fn bulky(tenant: &str, counts: std::ops::RangeInclusive<u64>) -> Vec<Outgoing> {
    sized(tenant, "bulk", 20_002, counts)
}

const TRIMMED: &str = "history_trimmed_total{cause=\"memory\"}";

/// Room for some 700 bulky events.
const CRAMPED: &str = "maxmemory 16mb";

fn without_caps(redis_url: &str) -> Rig {
    Rig::on(&RABBIT.setup.url(), redis_url).with("subscription_backlog", "1GB").with("tenant_backlog", "1GB")
}

#[tokio::test]
async fn history_goes_first_then_intake_stops_and_starts_again_by_itself() {
    let redis = OwnRedis::start(CRAMPED);
    let sink = Sink::ok();
    // With no scheduler to do it first, the producer has to make its own room.
    let rig = without_caps(&redis.url()).running(&["api", "producer", "deliverer"]).await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    // Twice what fits.
    amqp.publish(bulky("a", 1..=1500)).await;
    assert_eq!(sub.settles(1500).await["events_sent"], 1500);
    sub.get("/events").await.expect(410);
    sub.get("/deliveries/1500").await.expect(200);

    sub.act("pause").await;
    amqp.publish(bulky("a", 1501..=3000)).await;
    until("intake to stop", async || rig.metric("intake_stopped").await == 1.0).await;
    assert_eq!(sub.numbers("status=delivered").await, [0; 0], "intake stopped while history could have gone");
    assert_eq!(rig.metric(TRIMMED).await, 1500.0);
    let held = sub.read().await["pending"].as_u64().unwrap();
    assert!((600..900).contains(&held), "{held}");
    says(rig.logs(), "intake has stopped");

    sub.act("resume").await;
    assert_eq!(sub.settles(3000).await["events_sent"], 3000);
    assert_eq!(sorted(sink.numbers()), one_to(3000));
    rig.metric_reaches("intake_stopped", 0.0).await;
}

#[tokio::test]
async fn the_scheduler_trims_the_oldest_history_before_the_producer_has_to() {
    let redis = OwnRedis::start(CRAMPED);
    let sink = Sink::ok();
    let mut rig = without_caps(&redis.url()).running(&["api", "producer", "deliverer"]).await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    let mut sent = 0;
    // Just over 80% of the budget, which is nine tenths of the 16 MB. The producer trims from 95%, and also counts
    // clients' buffers and some of the scripts' garbage, which come and go.
    while rig.redis_bytes() < 12_300_000 {
        amqp.publish(bulky("a", sent + 1..=sent + 10)).await;
        sent += 10;
        sub.settles(sent).await;
    }
    assert_eq!(rig.metric(TRIMMED).await, 0.0);

    // A broken partition must not keep the others from making room.
    assert_ne!(rig.key("a", "expiry"), rig.key("b", "expiry"));
    rig.redis::<()>(&["SET", &rig.key("b", "expiry"), "not a sorted set"]);
    rig.start("scheduler").await;
    until("history to go", async || rig.metric(TRIMMED).await > 0.0).await;
    sub.get("/events").await.expect(410);
    sub.get(&format!("/deliveries/{sent}")).await.expect(200);
}

#[tokio::test]
async fn a_full_primary_of_a_cluster_costs_the_others_no_history() {
    let cluster = RedisCluster::start(CRAMPED).await;
    let sink = Sink::ok();
    let rig = without_caps(&cluster.url).serve().await;
    let primary = |tenant: &str| cluster.nodes[0].slot_of(&rig.key(tenant, "meta")) / SLOTS_EACH;
    let elsewhere = (0..).map(|n| format!("t{n}")).find(|tenant| primary(tenant) != primary("a")).unwrap();
    let amqp = rig.amqp().await;
    let mut subs = Vec::new();
    for tenant in [&elsewhere, "a"] {
        subs.push(rig.api.subscribe(tenant, json!({ "url": sink.url("/") })).await);
        amqp.publish(bulky(tenant, 1..=10)).await;
        subs.last().unwrap().settles(10).await;
    }
    subs[1].act("pause").await;
    amqp.publish(bulky("a", 11..=1000)).await;
    until("intake to stop", async || rig.metric("intake_stopped").await == 1.0).await;
    subs[1].get("/events").await.expect(410);
    assert_eq!(subs[0].numbers("status=delivered").await, one_to(10));
}

#[tokio::test]
async fn a_dead_endpoint_reaches_its_cap_and_stops_no_one_else() {
    let rig = Rig::new().with("subscription_backlog", "1MB").with("tenant_backlog", "1.5MB").serve().await;
    let sink = Sink::ok();
    let dead = format!("http://127.0.0.1:{}/", new_port());
    let amqp = rig.amqp().await;
    let reports = json!({ "url": sink.url("/system"), "topics": ["subscription.overflowed"] });
    let system = rig.api.subscribe("_system", reports).await;
    let alone = rig.api.subscribe("a", json!({ "url": dead })).await;
    let healthy = rig.api.subscribe("b", json!({ "url": sink.url("/") })).await;
    let together =
        [rig.api.subscribe("b", json!({ "url": dead })).await, rig.api.subscribe("b", json!({ "url": dead })).await];
    for round in 0..10 {
        amqp.publish(
            [bulky("a", round * 10 + 1..=round * 10 + 10), bulky("b", round * 10 + 1..=round * 10 + 10)].concat(),
        )
        .await;
        healthy.settles(round * 10 + 10).await;
    }
    assert_eq!(healthy.read().await["events_sent"], 100);
    alone.reaches(json!({ "increment_id": 100, "pending": 50 })).await;
    assert_eq!(alone.numbers("status=skipped").await, (51..=100).collect::<Vec<_>>());
    assert_eq!(alone.get("/events?after=99").await.expect(200)["data"][0]["id"], "100");
    assert!(together[0].read().await["pending"].as_u64().unwrap() < 45, "the tenant's cap came first");
    assert_eq!(system.settles(3).await["events_sent"], 3);
    assert!(rig.metric("deliveries_skipped_total").await > 160.0);

    alone.patch(json!({ "url": sink.url("/back") })).await.expect(200);
    alone.post("replay", json!({})).await.expect(202);
    alone.settles(100).await;
    assert_eq!(alone.numbers("status=delivered").await, one_to(100));
}

#[tokio::test]
async fn an_operator_may_stop_intake_at_a_cap_instead() {
    let rig = Rig::new().with("subscription_backlog", "1MB").with("on_overflow", "stop").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    sub.act("pause").await;
    rig.amqp().await.publish(bulky("a", 1..=200)).await;
    until("intake to stop", async || rig.metric("intake_stopped").await == 1.0).await;
    assert_eq!(sub.read().await["increment_id"], 50);
    // Over several of the producer's tries, since a scrape may fall in any of them.
    for _ in 0..300 {
        assert_eq!(rig.metric("intake_stopped").await, 1.0);
    }
    sub.act("resume").await;
    assert_eq!(sub.settles(200).await["events_sent"], 200);
    assert!(sink.hits().iter().all(|hit| hit.json()["id"].as_str() == Some(&hit.number().to_string())));
}
