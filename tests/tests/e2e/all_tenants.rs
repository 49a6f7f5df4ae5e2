//! Listing subscriptions across tenants, and pausing all sending.

use crate::{prelude::*, rebuilding};
use std::collections::BTreeSet;

async fn in_state(rig: &Rig, state: &str) -> BTreeSet<String> {
    let mut ids = BTreeSet::new();
    let mut after = String::new();
    loop {
        let page = rig.api.get(&format!("/v1/subscriptions?state={state}&limit=2&after={after}")).await.expect(200);
        let listed = page["data"].as_array().unwrap();
        assert!(listed.iter().all(|one| ids.insert(one["id"].as_str().unwrap().into())), "{page}");
        let Some(next) = page["next"].as_str() else {
            assert_eq!(page["total"], ids.len());
            return ids;
        };
        after = next.into();
    }
}

fn ids<'a>(subs: impl IntoIterator<Item = &'a Sub>) -> BTreeSet<String> {
    subs.into_iter().map(|sub| sub.id.clone()).collect()
}

#[tokio::test]
async fn subscriptions_are_listed_by_state_and_again_after_redis_is_lost() {
    let mut redis = OwnRedis::volatile("");
    let mut rig = rebuilding::on(&redis).serve().await;
    let sink = Sink::new(|hit| Reply::status(hit.path[1..].parse().unwrap()));
    let mut subs = Vec::new();
    for (tenant, status) in [("a", 500), ("a", 500), ("a", 500), ("b", 500), ("c", 500), ("d", 410), ("e", 200)] {
        let sub = rig.api.subscribe(tenant, json!({ "url": sink.url(&format!("/{status}")), "retry": [] })).await;
        sub.post("test", Value::Null).await.expect(202);
        sub.settles(1).await;
        subs.push(sub);
    }
    subs[6].act("pause").await;
    assert_eq!(in_state(&rig, "failing").await, ids(&subs[..6]));

    subs[0].delete().await;
    subs[1].patch(json!({ "url": sink.url("/200") })).await.expect(200);
    subs[1].post("recover", Value::Null).await.expect(202);
    subs[1].reaches(json!({ "delivered": 1 })).await;
    for is_lost in [false, true] {
        if is_lost {
            rig.is_copied().await;
            redis.replace(None);
            rebuilding::recovers(&mut rig, &subs[1]).await;
        }
        assert_eq!(in_state(&rig, "failing").await, ids(&subs[2..6]));
        assert_eq!(in_state(&rig, "disabled").await, ids([&subs[5]]));
        assert_eq!(in_state(&rig, "paused").await, ids([&subs[6]]));
    }
    says(run(rig.client(&["subscriptions", "list", "--state", "paused"]), b"").await.out, &subs[6].id);
    says(rig.api.get("/v1/subscriptions").await.text, "must be failing, disabled or paused");
}

with_and_without_archive!(a_pause_holds_requests_and_feeds_and_costs_nothing);

async fn a_pause_holds_requests_and_feeds_and_costs_nothing(rig: Rig) {
    let rig = rig.with("subscription_backlog", "20KB").with("archive_retention", "2400h").serve().await;
    let sink = Sink::new(|hit| Reply::status(if hit.path == "/down" { 503 } else { 200 }));
    let healthy = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let down = rig.api.subscribe("b", json!({ "url": sink.url("/down"), "retry": ["1h"] })).await;
    let resting = rig.api.subscribe("c", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=2)).await;
    amqp.publish(counted("b", [1])).await;
    healthy.settles(2).await;
    down.attempted(1, 1).await;
    resting.act("pause").await;

    says(run(rig.client(&["pause"]), b"").await.out, "paused since");
    let sent = sink.hits().len();
    // Beyond its cap, a backlog is parked, or else waits in RabbitMQ.
    amqp.publish(sized("a", "x", 1000, 3..103)).await;
    until("intake", async || healthy.read().await["increment_id"].as_u64() > Some(10)).await;
    let feed = healthy.get("/events?after=2&wait=300ms").await.expect(200);
    assert_eq!((&feed["head"], &feed["data"]), (&json!(2), &json!([])));
    assert_eq!(healthy.read().await["held"]["reason"], "installation");
    rig.advance(Span::hours(31 * 24));
    rig.metric_reaches("paused", 1.0).await;
    until("the timers", async || rig.metric("scheduler_lag_seconds_count").await >= 1.0).await;
    assert_eq!(rig.metric("oldest_due_seconds").await, 0.0);
    assert_eq!((sink.hits().len(), &resting.read().await["status"]), (sent, &json!("paused")));

    let waiting = tokio::spawn({
        let healthy = healthy.clone();
        async move { healthy.get("/events?after=2&wait=30s&limit=1").await }
    });
    rig.api.call("POST", "/v1/resume", json!({ "tenant": "a" })).await.expect(422);
    assert_eq!(rig.api.call("POST", "/v1/resume", Value::Null).await.expect(200)["paused"], false);
    assert_eq!(waiting.await.unwrap().expect(200)["data"][0]["increment_id"], 3);
    assert_eq!(healthy.settles(102).await["delivered"], 102);
    assert_eq!(down.settles(1).await["status"], "active");
    assert_eq!(sink.hits_on("/down").len(), 2);
}

#[tokio::test]
async fn a_pause_outlasts_redis() {
    let mut redis = OwnRedis::volatile("");
    let mut rig = rebuilding::on(&redis).serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    rig.api.call("POST", "/v1/pause", Value::Null).await.expect(200);
    rig.amqp().await.publish(counted("a", 1..=3)).await;
    sub.reaches(json!({ "pending": 3 })).await;
    rig.is_copied().await;
    redis.replace(None);
    rebuilding::recovers(&mut rig, &sub).await;
    sub.reaches(json!({ "pending": 3, "held": { "reason": "installation", "until": null } })).await;
    assert_eq!((sub.get("/events").await.expect(200)["head"].as_u64(), sink.hits().len()), (Some(0), 0));
    says(run(rig.client(&["resume"]), b"").await.out, "not paused");
    sub.settles(3).await;
}
