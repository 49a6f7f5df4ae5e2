//! What happens as Redis fills.

use crate::prelude::*;

/// Events of 20 KB that do not compress much.
fn bulky(tenant: &str, counts: std::ops::RangeInclusive<u64>) -> Vec<Outgoing> {
    let text = tallyhook_core::ids::random_text(20_000);
    counts.map(|n| Outgoing::new("bulk", format!("\"{text}\"")).tenant(tenant).id(&n.to_string())).collect()
}

#[tokio::test]
async fn history_goes_first_then_intake_stops_and_starts_again_by_itself() {
    let (redis, sink) = (OwnRedis::start("maxmemory 16mb"), Sink::ok());
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url())
        .with("subscription_backlog", "1GB")
        .with("tenant_backlog", "1GB")
        .serve()
        .await;
    let (sub, amqp) = (rig.api.subscribe("a", json!({ "url": sink.url("/") })).await, rig.amqp().await);
    // Twice what fits, so it passes only by making room.
    amqp.publish(bulky("a", 1..=2000)).await;
    assert_eq!(sub.settles(2000).await["events_sent"], 2000);
    sub.get("/events").await.expect(410);
    sub.get("/deliveries/2000").await.expect(200);

    sub.act("pause").await;
    amqp.publish(bulky("a", 2001..=4000)).await;
    let stopped_for_good =
        async || rig.metric("intake_stopped").await == 1.0 && sub.numbers("status=delivered").await.is_empty();
    until("intake to stop, with all history gone", stopped_for_good).await;
    let held = sub.read().await["pending"].as_u64().unwrap();
    assert!((400..1200).contains(&held), "{held}");
    says(rig.logs(), "intake has stopped");

    sub.act("resume").await;
    assert_eq!(sub.settles(4000).await["events_sent"], 4000);
    assert_eq!(sorted(sink.numbers()), one_to(4000));
}

#[tokio::test]
async fn a_dead_endpoint_reaches_its_cap_and_stops_no_one_else() {
    let rig = Rig::new().with("subscription_backlog", "1MB").with("tenant_backlog", "1.5MB").serve().await;
    let (sink, dead, amqp) = (Sink::ok(), format!("http://127.0.0.1:{}/", new_port()), rig.amqp().await);
    let reports = json!({ "url": sink.url("/system"), "topics": ["subscription.overflowed"] });
    let system = rig.api.subscribe("_system", reports).await;
    let (alone, healthy) = (
        rig.api.subscribe("a", json!({ "url": dead })).await,
        rig.api.subscribe("b", json!({ "url": sink.url("/") })).await,
    );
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
    let (rig, sink) =
        (Rig::new().with("subscription_backlog", "1MB").with("on_overflow", "stop").serve().await, Sink::ok());
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    sub.act("pause").await;
    rig.amqp().await.publish(bulky("a", 1..=200)).await;
    until("intake to stop", async || rig.metric("intake_stopped").await == 1.0).await;
    assert_eq!(sub.read().await["increment_id"], 50);
    sub.act("resume").await;
    assert_eq!(sub.settles(200).await["events_sent"], 200);
    assert!(sink.hits().iter().all(|hit| hit.json()["id"].as_str() == Some(&hit.number().to_string())));
}
