//! Replaying and canceling across tenants.

use crate::{prelude::*, rebuilding};
use tallyhook_tests::{Browser, rig::ADMIN_TOKEN};

with_and_without_archive!(a_replay_takes_what_was_asked_for_in_every_tenant, canceled_events_are_never_sent);

const LONG_AGO: &str = "2020-01-01T00:00:00Z";

async fn ends(rig: &Rig, started: Value) -> Value {
    let path = format!("/v1/bulk/{}", started["id"].as_str().unwrap());
    eventually("its end", async || Some(rig.api.get(&path).await.json).filter(|bulk| bulk["ended_at"].is_string()))
        .await
}

/// The even ones have the type `even`, and the rest `odd`.
async fn publish(rig: &Rig, tenant: &str, counts: std::ops::RangeInclusive<u64>) {
    let kind = |count: u64| if count.is_multiple_of(2) { "even" } else { "odd" };
    rig.amqp().await.publish(Vec::from_iter(counts.flat_map(|count| sized(tenant, kind(count), 200, [count])))).await;
}

async fn a_replay_takes_what_was_asked_for_in_every_tenant(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() < 3, 500));
    let mut subs = Vec::new();
    for tenant in (0..10).map(|number| format!("t{number}")) {
        subs.push(rig.api.subscribe(&tenant, json!({ "url": sink.url(&format!("/{tenant}")), "retry": [] })).await);
        publish(&rig, &tenant, 1..=6).await;
    }
    for sub in &subs {
        sub.settles(6).await;
    }
    rig.history_leaves_redis("t9").await;
    sink.behave(|_| Reply::status(410));
    subs[0].post("test", Value::Null).await.expect(202);
    subs[0].reaches(json!({ "status": "disabled" })).await;
    sink.behave(|_| Reply::status(200));

    let replay = async |more: Value| {
        let mut body = more;
        body["since"] = LONG_AGO.into();
        rig.api.call("POST", "/v1/replay", body).await
    };
    assert_eq!(replay(json!({ "dry_run": true })).await.expect(200)["count"], 54);
    assert_eq!(replay(json!({ "dry_run": true, "tenant": "t1", "status": "failed" })).await.expect(200)["count"], 4);
    assert_eq!(replay(json!({ "dry_run": true, "until": LONG_AGO })).await.expect(200)["count"], 0);
    replay(json!({ "tenant": "no-one" })).await.expect(404);
    replay(json!({ "type": "e*" })).await.expect(422);
    assert_eq!(sink.count(), 61);

    let done = ends(&rig, replay(json!({ "status": "failed", "type": "even" })).await.expect(202)).await;
    assert_eq!(
        json!([done["state"], done["count"], done["left_out"], done["tenants_done"]]),
        json!(["done", 18, 1, 10])
    );
    for (index, sub) in subs.iter().enumerate().skip(1) {
        sub.settles(6).await;
        let again = sink.hits_on(&format!("/t{index}")).split_off(6);
        assert_eq!(sorted(again.iter().map(Hit::number).collect()), [4, 6]);
    }
    says(run(rig.client(&["bulk"]), b"").await.out, done["id"].as_str().unwrap());
}

async fn canceled_events_are_never_sent(rig: Rig) {
    // With an archive, most of the backlog is parked.
    let cap = if rig.has_archive() { "10KB" } else { "10MB" };
    let rig = rig.with("subscription_backlog", cap).serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    publish(&rig, "a", 1..=2).await;
    sub.settles(2).await;
    rig.api.call("POST", "/v1/pause", Value::Null).await.expect(200);
    publish(&rig, "a", 3..=250).await;
    sub.reaches(json!({ "pending": 248 })).await;
    rig.history_leaves_redis("a").await;

    let cancel = ["bulk", "cancel", "--type", "even", "--since", "1h", "--json", "--wait"];
    for (arguments, count) in [(&[&cancel[..], &["--dry-run"]].concat()[..], 125), (&cancel, 125), (&cancel, 0)] {
        says(run(rig.client(arguments), b"").await.out, &format!("\"count\": {count},"));
    }
    assert_eq!(sub.read().await["pending"], 124);
    rig.api.call("POST", "/v1/resume", Value::Null).await.expect(200);
    sub.settles(250).await;
    rig.history_leaves_redis("a").await;
    assert_eq!(sub.post("recover", Value::Null).await.expect(202)["replayed"], 0);
    assert_eq!(sub.post("replay", json!({ "to": 4 })).await.expect(202)["replayed"], 2);
    sub.settles(250).await;
    assert_eq!(Vec::from_iter(sink.numbers().into_iter().filter(|number| number.is_multiple_of(2))), [2]);

    let fed = sub.get("/events?after=3&limit=1").await.expect(200)["data"][0].take();
    assert_eq!(json!([fed["erased"], fed["canceled"], fed["data"]]), json!([true, true, null]));
    let event = format!("/v1/tenants/a/events/{}", fed["id"].as_str().unwrap());
    let customer = rig.api.with_token(&rig.api.new_key("a").await.1);
    for path in [&event, &format!("{}/deliveries/4", sub.path)] {
        let shown = rig.api.get(path).await.expect(200);
        assert_eq!(json!([shown["erased"], shown["canceled"], shown["data"].is_string()]), json!([false, true, true]));
        assert_eq!(customer.get(path).await.expect(200)["data"], Value::Null);
    }
    rig.api.call("DELETE", &format!("{event}/payload"), Value::Null).await.expect(204);
    let shown = rig.api.get(&event).await.expect(200);
    let fed = sub.get("/events?after=3&limit=1").await.expect(200)["data"][0].take();
    for one in [shown, fed] {
        assert_eq!(json!([one["erased"], one["canceled"], one["data"]]), json!([true, true, null]));
    }
}

#[tokio::test]
async fn a_replay_goes_on_through_the_loss_of_redis_until_it_is_stopped() {
    let mut redis = OwnRedis::volatile("");
    let mut rig = rebuilding::on(&redis).with("subscription_backlog", "20KB").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    publish(&rig, "a", 1..=300).await;
    sub.settles(300).await;
    sub.act("pause").await;
    let started = rig.api.call("POST", "/v1/replay", json!({ "since": LONG_AGO })).await.expect(202);
    let path = format!("/v1/bulk/{}", started["id"].as_str().unwrap());
    until("some to be queued", async || {
        (1..300).contains(&rig.api.get(&path).await.json["remaining"].as_u64().unwrap_or(0))
    })
    .await;

    rig.is_copied().await;
    redis.replace(None);
    rebuilding::recovers(&mut rig, &sub).await;
    assert_eq!(rig.api.get(&path).await.expect(200)["state"], "running");
    rig.api.call("POST", &format!("{path}/stop"), Value::Null).await.expect(200);
    assert_eq!(ends(&rig, started).await["state"], "stopped");
    assert_eq!(sub.act("resume").await["replay"], Value::Null);
    sub.settles(300).await;
    assert!((301..500).contains(&sink.count()), "{} requests", sink.count());
}

#[tokio::test]
async fn a_cancellation_warns_of_events_behind_a_full_backlog_until_it_has_reached_them() {
    let mut rig = Rig::new().with("subscription_backlog", "10KB").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    rig.api.call("POST", "/v1/pause", Value::Null).await.expect(200);
    publish(&rig, "a", 1..=100).await;
    rig.metric_reaches("intake_stopped", 1.0).await;
    let cancel = ["bulk", "cancel", "--type", "even", "--since", "1h", "--wait"];
    says(run(rig.client(&cancel), b"").await.err, "still waiting in RabbitMQ");
    let count = json!({ "type": "even", "since": LONG_AGO, "dry_run": true });
    let count = rig.api.call("POST", "/v1/cancel", count).await.expect(200);

    rig.set("subscription_backlog", "10MB");
    rig.restart("serve", Signal::TERM).await;
    until("no warning", async || run(rig.client(&cancel), b"").await.err.is_empty()).await;
    // The console runs a count as it was made, so that still leaves them out.
    let console = Browser::signed_in(&rig.api, ADMIN_TOKEN).await;
    console.post(&format!("/console/bulk/{}", count["id"].as_str().unwrap()), "run=yes").await;
    let listed = rig.api.get("/v1/bulk").await.expect(200);
    let has_its_end = |one: &&Value| one["dry_run"] == false && one["until"] == count["until"];
    assert!(listed["data"].as_array().unwrap().iter().find(has_its_end).unwrap()["warning"].is_string());
    rig.api.call("POST", "/v1/resume", Value::Null).await.expect(200);
    sub.settles(100).await;
    assert_eq!(sorted(sink.numbers()), Vec::from_iter((1..=100).step_by(2)));
}

#[tokio::test]
async fn dry_runs_do_not_push_out_what_was_done() {
    let rig = Rig::new().serve().await;
    let done = rig.api.call("POST", "/v1/replay", json!({ "since": LONG_AGO })).await.expect(202);
    for _ in 0..110 {
        rig.api.call("POST", "/v1/replay", json!({ "since": LONG_AGO, "dry_run": true })).await.expect(200);
    }
    assert_eq!(ends(&rig, done).await["state"], "done");
    assert_eq!(rig.api.get("/v1/bulk").await.expect(200)["data"].as_array().unwrap().len(), 100);
}
