//! The log, the feed, replay and retention.

use crate::prelude::*;
use std::collections::BTreeMap;

with_and_without_archive!(
    the_log_is_found_by_number_status_and_event_id,
    the_feed_has_the_original_bytes_and_never_skips_in_silence,
    replay_keeps_numbers_and_ids_and_starts_the_schedule_afresh,
);

async fn the_log_is_found_by_number_status_and_event_id(rig: Rig) {
    let behaviour = |hit: &Hit| {
        if hit.number() == 60 {
            Reply::never()
        } else {
            Reply::ok_or(!hit.number().is_multiple_of(3), 400).body("said so")
        }
    };
    let rig = rig.serve().await;
    let sink = Sink::new(behaviour);
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": [], "timeout": "5m" })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=30)).await;
    sub.settles(30).await;
    sub.patch(json!({ "retry": ["1h"] })).await.expect(200);
    amqp.publish(counted("a", 31..=60)).await;
    sub.reaches(json!({ "events_sent": 40, "in_flight": 1 })).await;
    sink.wait(60).await;
    sub.act("pause").await;
    amqp.publish(counted("a", 61..=65)).await;
    sub.reaches(json!({ "increment_id": 65, "in_flight": 1 })).await;
    rig.history_leaves_redis("a").await;

    let pending: Vec<u64> = (33..=60).step_by(3).chain(61..=65).collect();
    let delivered: Vec<u64> = (1..=60).filter(|n| n % 3 > 0).collect();
    for (status, mut expected) in
        [("pending", pending), ("delivered", delivered), ("failed", (3..=30).step_by(3).collect()), ("", one_to(65))]
    {
        assert_eq!(sub.numbers(&format!("status={status}")).await, expected, "{status}");
        let page = sub.get(&format!("/deliveries?status={status}&after={}&limit=2", expected[2])).await.expect(200);
        assert_eq!(
            (&page["data"][0]["increment_id"], &page["next"]),
            (&json!(expected[3]), &json!(expected[4])),
            "{status}"
        );
        expected.reverse();
        assert_eq!(sub.numbers(&format!("status={status}&order=desc")).await, expected, "{status}");
    }
    assert_eq!((sub.numbers("event_id=42").await, sub.numbers("event_id=none").await), (vec![42], vec![]));
    let one = sub.get("/deliveries/3").await.expect(200);
    assert_eq!(
        (&one["data"], &one["type"], &one["attempts"][0]["response"]),
        (&json!({ "n": 3 }), &json!("count"), &json!("said so"))
    );
    sub.get("/deliveries/66").await.expect(404);
    for (query, field) in [("limit=1001", "limit"), ("after=-1", "after"), ("status=lost", "status")] {
        assert_eq!(sub.get(&format!("/deliveries?{query}")).await.expect(422)["field"], field);
    }
}

#[tokio::test]
async fn a_page_takes_as_few_commands_in_a_long_log_as_in_a_short_one() {
    let redis = OwnRedis::start("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() > 1, 410));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    rig.amqp().await.publish(counted("a", 1..=30_000)).await;
    sub.settles(30_000).await;
    sub.act("resume").await;
    sub.post("test", Value::Null).await.expect(202);
    sub.settles(30_001).await;
    // The one delivered lies behind a long run of skipped ones, which a scan would have to read.
    let page = sub.get("/deliveries?status=delivered&limit=1").await.expect(200);
    assert_eq!((&page["data"][0]["increment_id"], &page["next"]), (&json!(30_001), &Value::Null));
    let reads = || {
        let stats: String = redis.query(&["INFO", "commandstats"]).unwrap();
        stats.split("cmdstat_getrange:calls=").nth(1).unwrap().split(',').next().unwrap().parse::<u64>().unwrap()
    };
    let before = reads();
    assert_eq!(sub.get("/deliveries?status=skipped&after=29000&limit=10").await.expect(200)["next"], 29_010);
    assert_eq!(reads() - before, 10);
}

async fn the_feed_has_the_original_bytes_and_never_skips_in_silence(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() != 2, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "dialect": "rotageek", "retry": ["29d"] })).await;
    let feed =
        async |query: &str| rig.api.with_token(&sub.feed_token).get(&format!("{}/events{query}", sub.path)).await;
    assert_eq!(feed("").await.expect(200), json!({ "data": [], "head": 0, "oldest": 1 }));
    for payload in ["1", r#"{"z": 1.50, "a": "\/"}"#, "3"] {
        rig.api.publish("a", "x", payload).await;
    }
    sub.reaches(json!({ "events_sent": 2, "in_flight": 0 })).await;
    rig.history_leaves_redis("a").await;
    assert_eq!(feed("").await.expect(200)["data"].as_array().unwrap().len(), 3);
    let page = feed("?after=1&limit=1").await;
    says(&page.text, r#""increment_id":2,"data":{"z": 1.50, "a": "\/"}}],"head":3,"oldest":1}"#);

    rig.advance(Span::hours(73));
    until("history to expire", async || feed("?after=2").await.status == 410).await;
    assert_eq!(feed("").await.expect(410)["oldest"], 2);
    assert_eq!(feed("?after=1").await.expect(200)["data"].as_array().unwrap().len(), 1);
    assert_eq!(feed("?after=2").await.expect(410)["oldest"], 4);
    assert_eq!(feed("?after=3").await.expect(200), json!({ "data": [], "head": 3, "oldest": 4 }));
    assert_eq!(
        (sub.numbers("").await, &sub.get("/deliveries/2").await.json["data"]["z"]),
        (vec![2], &json!(1.5)),
        "what is pending stays"
    );
}

async fn replay_keeps_numbers_and_ids_and_starts_the_schedule_afresh(rig: Rig) {
    let rig = rig.split().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() != 2, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["10ms"], "ordered": true })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=4)).await;
    sub.settles(4).await;
    rig.advance(Span::hours(1));
    amqp.publish(counted("a", 5..=600)).await;
    sub.settles(600).await;
    let since = Timestamp::now() + Span::minutes(30);
    for (request, replayed, requests) in [
        (json!({ "from": 3, "to": 3 }), 1, vec![3]),
        (json!({ "from": 3, "to": 3 }), 1, vec![3]),
        (json!({ "to": 3 }), 3, vec![1, 2, 2, 3]),
        (json!({ "status": "failed" }), 1, vec![2, 2]),
        (json!({ "since": since }), 596, (5..=600).collect()),
        (json!({ "from": 601 }), 0, vec![]),
    ] {
        rig.history_leaves_redis("a").await;
        let before = sink.count();
        assert_eq!(sub.post("replay", request.clone()).await.expect(202)["replayed"], replayed, "{request}");
        sub.settles(600).await;
        assert_eq!(sink.numbers()[before..], requests, "{request}");
    }
    let thirds: Vec<_> = sink.hits().into_iter().filter(|hit| hit.number() == 3).collect();
    assert!(thirds.iter().all(|hit| hit.body == thirds[0].body) && thirds[3].attempt == 4);
    assert_eq!(sub.attempted(2, 6).await["status"], "failed");
    assert_eq!(sub.post("replay", json!({ "from": 2, "to": 1 })).await.expect(422)["field"], "to");
}

/// How much each kind of key holds: entries for a collection, bytes for a string.
fn census(rig: &Rig) -> BTreeMap<String, u64> {
    let mut sizes = BTreeMap::new();
    let mut redis = redis::Client::open(&*rig.redis_url).unwrap().get_connection().unwrap();
    for key in rig.keys() {
        let kind: String = redis::cmd("TYPE").arg(&key).query(&mut redis).unwrap();
        let measure = [("hash", "HLEN"), ("zset", "ZCARD"), ("list", "LLEN"), ("set", "SCARD")]
            .into_iter()
            .find(|(name, _)| *name == kind);
        let size: u64 =
            redis::cmd(measure.map_or("STRLEN", |(_, command)| command)).arg(&key).query(&mut redis).unwrap();
        *sizes.entry(key.split(':').nth(2).unwrap().to_owned()).or_default() += size;
    }
    let lasting = "meta samples intake sessions sessions_seen day audit audit_sources audited";
    sizes.retain(|kind, size| *size > 0 && !lasting.split(' ').any(|one| one == kind));
    sizes
}

#[tokio::test]
async fn after_retention_every_kind_of_key_has_shrunk() {
    let rig = Rig::new().with("retention", "10m").serve().await;
    let sink = Sink::new(|hit| {
        Reply::status(if hit.number() == 400 {
            410
        } else if hit.number() % 5 == 0 {
            500
        } else {
            200
        })
    });
    let subscribe =
        async |more: Value| rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": [], "batch": more })).await;
    let subs = [subscribe(Value::Null).await, subscribe(json!({ "max_events": 3 })).await];
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=600)).await;
    for sub in &subs {
        sub.settles(600).await;
    }
    until("the reports to be published", async || {
        !census(&rig).contains_key("outbox") && amqp.depth("events").await == 0
    })
    .await;
    let before = census(&rig);
    assert!(
        ["e", "log", "delivered", "undelivered", "failed", "skipped"].iter().all(|kind| before.contains_key(*kind)),
        "{before:?}"
    );

    rig.forget_ids().await;
    let of_subscriptions =
        "changes ids state subs tenant tenants trouble usage versions listed watched latest outages letters";
    until("only the subscriptions to be left", async || {
        census(&rig).keys().all(|kind| of_subscriptions.split(' ').any(|one| one == kind))
    })
    .await;
    amqp.publish(counted("a", [1])).await;
    subs[0].settles(601).await;
}

#[tokio::test]
async fn retention_may_be_seconds_and_ids_are_remembered_beyond_it() {
    let rig = Rig::new().with("retention", "1s").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=100)).await;
    sub.settles(100).await;
    until("history and payloads to go", async || census(&rig).keys().all(|kind| kind != "log" && kind != "e")).await;
    amqp.publish(counted("a", 100..=101)).await;
    sub.settles(101).await;
    rig.metric_reaches("events_repeated_total", 1.0).await;
}

#[tokio::test]
async fn deleting_a_subscription_frees_all_that_it_held_and_nothing_else() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() % 2 == 0, 500));
    let subscribe = async || {
        rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["1h"], "batch": { "max_events": 3 } })).await
    };
    let doomed = subscribe().await;
    let other = subscribe().await;
    let amqp = rig.amqp().await;
    other.act("pause").await;
    amqp.publish(counted("a", 1..=1000)).await;
    doomed.attempted(1000, 1).await;
    doomed.act("pause").await;
    amqp.publish(counted("a", 1001..=2000)).await;
    other.reaches(json!({ "pending": 2000 })).await;

    doomed.delete().await;
    until("its records to go", async || census(&rig)["log"] == 2000 && census(&rig)["state"] == 1).await;
    assert_eq!(other.get("/events?after=999").await.expect(200)["data"][0]["data"], json!({ "n": 1000 }));
    other.delete().await;
    rig.forget_ids().await;
    until("everything to go", async || census(&rig).is_empty()).await;
    rig.metric_reaches("deliveries_pending", 0.0).await;
}
