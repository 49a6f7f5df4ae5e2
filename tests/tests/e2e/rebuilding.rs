//! With an archive, Redis may come back empty or older, and receivers see only repeats.

use crate::{archive::feed_ids, prelude::*};
use std::collections::BTreeMap;
use tallyhook_tests::{
    embedded::Embedded,
    proxy::Proxy,
    rig::{Build, MASTER_KEY},
};

pub fn on(redis: &OwnRedis) -> Rig {
    Rig::on(&RABBIT.setup.url(), &redis.url()).archived_in(&POSTGRES).with("retention", "1h")
}

/// The id of the event that each number named at a path. It fails if one named two.
pub fn named(sink: &Sink, path: &str) -> BTreeMap<u64, String> {
    let mut ids = BTreeMap::new();
    for hit in sink.hits_on(path) {
        let id = hit.json()["id"].as_str().unwrap().to_owned();
        assert_eq!(*ids.entry(hit.number()).or_insert(id.clone()), id, "number {} at {path}", hit.number());
    }
    ids
}

/// The API must say 503 until it says 200.
pub async fn recovers(rig: &mut Rig, sub: &Sub) {
    let answers = async || {
        let status = rig.api.try_call("GET", &sub.path, None).await.map_or(503, |answer| answer.status);
        assert!([200, 503].contains(&status), "{status}");
        status == 200
    };
    until("the API", answers).await;
    rig.ready().await;
}

/// Restarts `serve` with an archive, and waits until that has all that Redis had.
pub async fn attach_archive(rig: &mut Rig) {
    rig.set("archive_url", &POSTGRES.setup.url());
    rig.restart("serve", Signal::TERM).await;
    let whole = "SELECT count(*) FROM watermarks WHERE whole";
    until("the first copy", async || POSTGRES.number(&rig.namespace, whole).await == 16).await;
}

async fn deliver(rig: &Rig, sub: &Sub, ids: std::ops::RangeInclusive<u64>) {
    rig.amqp().await.publish(counted("a", ids.clone())).await;
    sub.settles(*ids.end()).await;
}

#[tokio::test]
async fn an_archive_that_is_added_while_redis_restarts_gets_everything() {
    let mut redis = OwnRedis::start("");
    let sink = Sink::ok();
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    deliver(&rig, &sub, 1..=3).await;
    rig.stop("serve", Signal::TERM).await;
    redis.kill();
    redis.revive();

    let rig = rig.archived_in(&POSTGRES).serve().await;
    let whole = "SELECT count(*) FROM watermarks WHERE whole";
    until("the first copy", async || POSTGRES.number(&rig.namespace, whole).await == 16).await;
    assert_eq!(POSTGRES.number(&rig.namespace, "SELECT count(*) FROM events").await, 3);
}

#[tokio::test]
async fn a_backup_may_be_restored_twice_and_numbering_and_revocations_go_on() {
    let mut redis = OwnRedis::volatile("");
    let sink = Sink::ok();
    let mut rig = on(&redis).serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let (key_id, key) = rig.api.new_key("a").await;
    deliver(&rig, &sub, 1..=5).await;
    let backup = redis.back_up();
    deliver(&rig, &sub, 6..=10).await;
    rig.api.call("DELETE", &format!("/v1/tenants/a/keys/{key_id}"), Value::Null).await.expect(204);
    for last in [15, 20] {
        redis.replace(Some(&backup));
        let status = rig.api.with_token(&key).get(&sub.path).await.status;
        assert!([401, 503].contains(&status), "{status}");
        recovers(&mut rig, &sub).await;
        rig.api.with_token(&key).get(&sub.path).await.expect(401);
        deliver(&rig, &sub, last - 4..=last).await;
    }
    assert_eq!((feed_ids(&sub).await, named(&sink, "/").len()), (one_to(20), 20));
    assert!(rig.metric("archive_rewinds_total").await >= 2.0);
    assert_eq!(rig.metric("holes_total").await, 0.0);
    assert!(!rig.logs().contains("CONFIRMED EVENTS"));

    rig.stop("serve", Signal::TERM).await;
    redis.replace(Some(&backup));
    says(run(rig.command(&["doctor"]), b"").await.out, "gone back in time");
}

#[tokio::test]
async fn a_payload_never_goes_to_a_subscription_that_was_remembered_from_before() {
    for has_archive in [true, false] {
        let mut redis = OwnRedis::volatile("");
        let sink = Sink::ok();
        let rig = if has_archive { on(&redis) } else { Rig::on(&RABBIT.setup.url(), &redis.url()) };
        let mut rig = rig.serve().await;
        let neighbour = (0..).map(|n| format!("t{n}")).find(|name| rig.key(name, "") == rig.key("a", "")).unwrap();
        let backup = redis.back_up();
        let first = rig.api.subscribe("a", json!({ "url": sink.url("/first") })).await;
        deliver(&rig, &first, 1..=1).await;
        redis.replace(Some(&backup));
        rig.api.until_it_answers("/v1/tenants/a/subscriptions").await;
        rig.ready().await;
        let second = rig.api.subscribe(&neighbour, json!({ "url": sink.url("/second") })).await;
        rig.amqp().await.publish(counted(&neighbour, [77])).await;
        second.settles(1).await;
        assert_eq!(Vec::from_iter(named(&sink, "/second").into_values()), ["77"]);
        assert_eq!(Vec::from_iter(named(&sink, "/first").into_values()), ["1"]);
        assert_eq!(first.get("").await.status, if has_archive { 200 } else { 404 });
    }
}

#[tokio::test]
async fn all_that_the_api_answered_holds_on_an_empty_redis_with_new_processes() {
    let mut redis = OwnRedis::volatile("");
    let sink = Sink::new(|hit| Reply::ok_or(hit.path != "/down", 500));
    let mut rig = on(&redis).with("subscription_backlog", "10KB").split().await;
    let subscribe = async |path| rig.api.subscribe("a", json!({ "url": sink.url(path), "retry": ["1h"] })).await;
    let healthy = subscribe("/healthy").await;
    let down = subscribe("/down").await;
    let paused = subscribe("/paused").await;
    let deleted = subscribe("/deleted").await;
    let (_, key) = rig.api.new_key("a").await;
    rig.api.call("PUT", "/v1/tenants/a", json!({ "name": "Acme" })).await;
    rig.api.call("PUT", "/v1/event-types/x", json!({ "description": "An x" })).await;
    paused.act("pause").await;
    deleted.delete().await;
    deliver(&rig, &healthy, 1..=300).await;
    rig.api.call("DELETE", "/v1/tenants/a/events/7/payload", Value::Null).await.expect(204);
    let paths = [
        "/v1/tenants/a".into(),
        "/v1/event-types/x".into(),
        format!("{}/secret", healthy.path),
        "/v1/tenants/a/keys".to_owned(),
    ];
    let read_all = async |rig: &Rig| {
        let mut answers = Vec::new();
        for path in &paths {
            answers.push(rig.api.get(path).await.expect(200));
        }
        answers
    };
    let before = read_all(&rig).await;
    let erased = healthy.get("/events?after=6&limit=1").await.expect(200);
    for role in ["producer", "deliverer", "deliverer", "scheduler", "api"] {
        assert!(rig.stop(role, Signal::TERM).await);
    }

    redis.replace(None);
    sink.behave(|_| Reply::status(200));
    rig.amqp().await.publish(counted("a", 296..=305)).await;
    for role in ["api", "producer", "scheduler", "deliverer"] {
        rig.launch(role);
    }
    recovers(&mut rig, &healthy).await;
    assert_eq!(read_all(&rig).await, before);
    deleted.get("").await.expect(404);
    rig.api.with_token(&key).get(&healthy.path).await.expect(200);
    rig.api.with_token(&healthy.feed_token).get(&format!("{}/events", healthy.path)).await.expect(200);
    paused.reaches(json!({ "status": "paused", "increment_id": 305, "pending": 304 })).await;
    paused.act("resume").await;
    for (sub, path) in [(&healthy, "/healthy"), (&down, "/down"), (&paused, "/paused")] {
        sub.settles(305).await;
        assert_eq!(feed_ids(sub).await, one_to(305));
        assert!(named(&sink, path).len() >= 304 && sink.hits_on(path).iter().all(|hit| hit.verifies(&sub.secret)));
    }
    assert_eq!(healthy.get("/events?after=6&limit=1").await.expect(200)["data"], erased["data"]);
    assert!(!named(&sink, "/paused").contains_key(&7));
    rig.metric_reaches("deliveries_pending", 0.0).await;
}

#[tokio::test]
async fn an_ordered_backlog_and_an_accepted_replay_come_back_ahead_of_new_events() {
    let mut redis = OwnRedis::volatile("");
    let sink = Sink::ok();
    let mut rig = on(&redis).serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    deliver(&rig, &sub, 1..=20).await;
    sub.act("pause").await;
    sub.post("replay", json!({ "from": 3, "to": 5 })).await.expect(202);
    rig.amqp().await.publish(counted("a", 21..=700)).await;
    sub.reaches(json!({ "increment_id": 700 })).await;
    redis.replace(None);
    rig.amqp().await.publish(counted("a", 701..=720)).await;
    recovers(&mut rig, &sub).await;
    sub.act("resume").await;
    sub.settles(720).await;
    assert_eq!(sink.numbers()[20..], Vec::from_iter((3..=5).chain(21..=720)));
}

/// The archive hears nothing for the last moment before Redis is lost.
#[tokio::test]
async fn what_the_archive_lacked_gets_the_same_numbers_though_it_has_no_ids_or_follows_an_edit_or_a_test() {
    let mut redis = OwnRedis::volatile("");
    let proxy = Proxy::to(POSTGRES.setup.port).await;
    let sink = Sink::ok();
    let mut rig = on(&redis).with("archive_url", &POSTGRES.url_at(proxy.port)).serve().await;
    let amqp = rig.amqp().await;
    let mut subs = Vec::new();
    for tenant in ["plain", "edited", "tested"] {
        subs.push(rig.api.subscribe(tenant, json!({ "url": sink.url(&format!("/{tenant}")), "topics": ["x"] })).await);
    }
    rig.is_copied().await;
    let publish = async |kind: &str| {
        let of_tenant = |tenant| (0..10).map(move |n| Outgoing::new(kind, n.to_string()).tenant(tenant));
        amqp.publish(Vec::from_iter(["plain", "edited", "tested"].into_iter().flat_map(of_tenant))).await;
    };

    proxy.stall(true);
    let changes = async { tokio::join!(subs[1].patch(json!({ "topics": ["*"] })), subs[2].post("test", json!({}))) };
    let loss = async {
        publish("y").await;
        publish("x").await;
        until("the plain ones", async || named(&sink, "/plain").len() == 10).await;
        redis.kill();
        proxy.cut();
        proxy.stall(false);
        redis.revive();
    };
    tokio::join!(changes, loss);
    recovers(&mut rig, &subs[0]).await;
    publish("x").await;
    for (sub, path) in subs.iter().zip(["/plain", "/edited", "/tested"]) {
        let of_x = || sink.hits_on(path).into_iter().filter(|hit| hit.json()["type"] == "x");
        let ids = || std::collections::BTreeSet::from_iter(of_x().map(|hit| hit.json()["id"].to_string()));
        until("every event", async || ids().len() >= 20).await;
        sub.reaches(json!({ "pending": 0 })).await;
        named(&sink, path);
        assert_eq!(ids().len(), 20, "{path}");
    }
}

#[tokio::test]
async fn a_rebuild_may_be_killed_and_redis_lost_again_in_it() {
    let mut redis = OwnRedis::volatile("");
    let sink = Sink::ok();
    let mut rig = on(&redis).running(&["serve"]).await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    deliver(&rig, &sub, 1..=5).await;
    assert!(rig.stop("serve", Signal::TERM).await);
    for is_lost_again in [false, true] {
        redis.replace(None);
        // With this lock held, a rebuild gets as far as its first page of settings.
        let (client, connection) = tokio_postgres::connect(&POSTGRES.setup.url(), tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        rig.launch("serve");
        until("the start", async || rig.metric("partitions_recovering").await > 0.0).await;
        client.batch_execute(&format!("BEGIN; LOCK TABLE \"{}\".progress", rig.namespace)).await.unwrap();
        until("the rebuild", async || rig.nodes[0].probe("/readyz").await.1.contains("rebuilding it")).await;
        sub.get("").await.expect(503);
        if is_lost_again {
            redis.replace(None);
        } else {
            rig.kill_all();
            rig.launch("serve");
            rig.launch("scheduler");
        }
        drop(client);
        recovers(&mut rig, &sub).await;
        assert_eq!(feed_ids(&sub).await, one_to(5));
        while let Some(role) = rig.nodes.first().map(|node| node.role.clone()) {
            assert!(rig.stop(&role, Signal::TERM).await);
        }
    }
    rig.start("serve").await;
    deliver(&rig, &sub, 6..=7).await;
}

#[tokio::test]
async fn a_second_redis_is_not_used_while_the_first_is_and_the_first_not_after_it() {
    let first = OwnRedis::volatile("");
    let second = OwnRedis::volatile("");
    let proxy = Proxy::to(first.setup.port).await;
    let sink = Sink::ok();
    let mut rig = on(&first).with("redis_url", &format!("redis://127.0.0.1:{}", proxy.port)).serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    deliver(&rig, &sub, 1..=5).await;
    rig.set("redis_url", &second.url());
    rig.launch("producer");
    until("its reason", async || rig.node("producer").probe("/readyz").await.1.contains("another Redis is in use"))
        .await;
    tokio::time::sleep(Duration::from_secs(5)).await;
    deliver(&rig, &sub, 6..=10).await;
    assert!(!rig.logs().contains("is rebuilt"));
    rig.stop("producer", Signal::KILL).await;

    // The first never restarts, and comes back as it was.
    for (port, last) in [(second.setup.port, 15), (first.setup.port, 20)] {
        proxy.switch_to(port);
        rig.amqp().await.publish(counted("a", last - 4..=last)).await;
        until("new events", async || named(&sink, "/").len() == last as usize).await;
        recovers(&mut rig, &sub).await;
    }
    assert_eq!(feed_ids(&sub).await, one_to(20));
}

#[tokio::test]
async fn a_clock_that_is_behind_hides_nothing_and_rows_that_redis_forgot_still_expire() {
    let mut redis = OwnRedis::volatile("");
    let sink = Sink::new(|_| Reply::status(500));
    let mut rig = on(&redis).serve().await;
    rig.advance(Span::minutes(1));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["1h"] })).await;
    rig.amqp().await.publish(counted("a", 1..=5)).await;
    sink.wait(5).await;
    rig.is_copied().await;
    sink.behave(|_| Reply::status(200));
    redis.replace(None);
    recovers(&mut rig, &sub).await;
    deliver(&rig, &sub, 6..=10).await;
    rig.is_copied().await;
    redis.replace(None);
    recovers(&mut rig, &sub).await;
    assert_eq!(sub.numbers("status=delivered").await, one_to(10));

    rig.advance(Span::hours(5 * 24));
    until("rows to expire", async || POSTGRES.number(&rig.namespace, "SELECT count(*) FROM deliveries").await == 0)
        .await;
    assert_eq!(sub.get("/events").await.expect(410)["reason"], "expired");
}

#[tokio::test]
async fn a_changed_master_key_reaches_the_archive() {
    const NEW_KEY: &str = "YSBuZXcgbWFzdGVyIGtleSBvZiB0aGUgdGVzdHMuLi4=";
    let mut redis = OwnRedis::volatile("");
    let sink = Sink::ok();
    let mut rig = on(&redis).serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    rig = rig.with("master_key", NEW_KEY).with("previous_master_key", MASTER_KEY);
    rig.restart("serve", Signal::TERM).await;
    until("the change", async || rig.logs().contains("the master key has been changed")).await;
    rig.stop("serve", Signal::TERM).await;
    redis.replace(None);
    rig = rig.with("previous_master_key", "").with("master_key", MASTER_KEY);
    says(run(rig.command(&["serve"]), b"").await.err, "MASTER_KEY is not the key");
    rig = rig.with("master_key", NEW_KEY).serve().await;
    deliver(&rig, &sub, 1..=1).await;
    assert!(sink.hits()[0].verifies(&sub.secret));
}

#[tokio::test]
async fn an_upgraded_installation_is_safe_once_doctor_says_so() {
    let mut redis = OwnRedis::volatile("");
    let sink = Sink::ok();
    let mut rig = on(&redis).with("subscription_backlog", "100KB").built(Build::Format2).serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    let (_, key) = rig.api.new_key("a").await;
    deliver(&rig, &sub, 1..=10).await;
    sub.act("pause").await;
    rig.amqp().await.publish(counted("a", 11..=1200)).await;
    sub.reaches(json!({ "pending": 1190 })).await;
    rig.stop("serve", Signal::TERM).await;
    rig = rig.built(Build::Current);
    assert!(!rig.can_be_rebuilt().await);
    rig.start("serve").await;
    until("the first copy", async || rig.can_be_rebuilt().await).await;

    redis.replace(None);
    recovers(&mut rig, &sub).await;
    rig.api.with_token(&key).get(&sub.path).await.expect(200);
    sub.act("resume").await;
    deliver(&rig, &sub, 1201..=1205).await;
    assert_eq!((sink.numbers(), feed_ids(&sub).await), (one_to(1205), one_to(1205)));
}

#[tokio::test]
async fn an_event_that_was_numbered_in_steps_takes_no_second_number() {
    lose_redis_after_a_wide_event("").await;
}

#[tokio::test]
async fn an_event_whose_last_step_was_not_copied_reaches_every_subscription() {
    // Its row in `events` lists all 450, as it does when Redis is read between two steps' entries.
    let undo_last_step = "DELETE FROM deliveries WHERE number = 2 \
        AND subscription IN (SELECT subscription FROM progress WHERE sid > 400); \
        UPDATE progress SET last = 1, pending = '{[1,1]}' WHERE sid > 400";
    lose_redis_after_a_wide_event(undo_last_step).await;
}

/// The archive takes it, but the producer does not hear so before Redis is lost.
async fn lose_redis_after_a_wide_event(meanwhile: &str) {
    let mut redis = OwnRedis::volatile("");
    let proxy = Proxy::to(POSTGRES.setup.port).await;
    let sink = Sink::ok();
    let mut rig = on(&redis).running(&["api"]).await;
    rig.set("archive_url", &POSTGRES.url_at(proxy.port));
    rig.start("producer").await;
    let subscribe = |_| rig.api.subscribe("a", json!({ "url": sink.url("/") }));
    let mut subs = Vec::new();
    for _ in 0..15 {
        subs.extend(futures_util::future::join_all((0..30).map(subscribe)).await);
    }
    let amqp = rig.amqp().await;
    let have = async |count: u64| {
        for sub in [&subs[0], &subs[449]] {
            sub.reaches(json!({ "increment_id": count })).await;
        }
    };
    amqp.publish(counted("a", [1])).await;
    have(1).await;
    let journal = rig.key("a", "journal");
    until("the first copy", async || !rig.redis::<bool>(&["EXISTS", &journal])).await;

    proxy.stall(true);
    amqp.publish(counted("a", [2])).await;
    have(2).await;
    rig.node("producer").process.signal(Signal::STOP);
    // The API copies the journal before it answers.
    until("the copy", async || {
        rig.api.new_key("a").await;
        !rig.redis::<bool>(&["EXISTS", &journal])
    })
    .await;
    POSTGRES.sql(&rig.namespace, meanwhile).await;
    redis.replace(None);
    proxy.stall(false);
    proxy.cut();
    rig.node("producer").process.signal(Signal::CONT);
    recovers(&mut rig, &subs[0]).await;
    amqp.publish(counted("a", [3])).await;
    for sub in [&subs[0], &subs[449]] {
        until("the next event", async || feed_ids(sub).await.contains(&3)).await;
        assert_eq!(feed_ids(sub).await, [1, 2, 3]);
    }
}

#[tokio::test]
async fn ids_come_back_so_that_nothing_is_repeated_or_lost_while_the_archive_is_away() {
    let mut redis = OwnRedis::volatile("");
    let proxy = Proxy::to(POSTGRES.setup.port).await;
    let sink = Sink::ok();
    let mut rig = on(&redis).with("archive_url", &POSTGRES.url_at(proxy.port)).serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    deliver(&rig, &sub, 1..=900).await;
    rig.is_copied().await;
    redis.replace(None);
    recovers(&mut rig, &sub).await;
    until("the ids", async || !rig.redis::<bool>(&["HEXISTS", &rig.key("a", "meta"), "recall"])).await;

    let amqp = rig.amqp().await;
    amqp.publish([Outgoing::new("count", "0").tenant("a").id("7")]).await;
    rig.metric_reaches("events_rejected_total", 1.0).await;
    proxy.stall(true);
    amqp.publish([Outgoing::new("count", "0").tenant("a").id("8")]).await;
    amqp.publish(counted("a", [1, 450, 900, 901])).await;
    sink.wait(901).await;
    assert_eq!(named(&sink, "/").last_key_value(), Some((&901, &"901".to_owned())));
    rig.metric_reaches("events_rejected_total", 5.0).await;
    until("all five to be kept", async || amqp.depth("rejected").await == 5).await;
}

#[tokio::test]
async fn the_archive_hears_at_once_that_a_fence_is_cleared_so_no_rebuild_brings_it_back() {
    // With no scheduler, the journal is copied only for whoever waits for that.
    let rig = Rig::new().archived_in(&POSTGRES).running(&["api", "producer"]).await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    rig.api.publish("a", "x", "1").await;
    sub.reaches(json!({ "increment_id": 1 })).await;
    until("the copy", async || POSTGRES.number(&rig.namespace, "SELECT count(*) FROM events").await == 1).await;
    rig.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    until("the fence to be cleared", async || !rig.redis::<bool>(&["EXISTS", &rig.key("a", "fences:a")])).await;
    let fences = async || POSTGRES.number(&rig.namespace, "SELECT count(*) FROM facts WHERE key = 'fences:a'").await;
    until("the archive to hear of that", async || fences().await == 0).await;
}

#[tokio::test]
async fn a_message_that_is_rejected_while_redis_is_away_is_listed_once_it_is_back() {
    let mut redis = OwnRedis::volatile("");
    let rig = on(&redis).serve().await;
    rig.is_copied().await;
    let amqp = rig.amqp().await;
    redis.kill();
    amqp.publish([Outgoing::new("x", "not JSON").tenant("a")]).await;
    until("its rejection", async || rig.logs().contains(r#"part="rejecting""#)).await;
    redis.replace(None);
    until("it to be listed", async || rig.keys().iter().any(|key| key.ends_with(":rejected"))).await;
}

#[tokio::test]
async fn a_rejection_that_a_stopped_producer_could_not_list_is_read_from_the_queue() {
    let redis = OwnRedis::start("");
    let link = Proxy::to(redis.setup.port).await;
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).running(&["api"]).await;
    rig.set("redis_url", &format!("redis://127.0.0.1:{}", link.port));
    rig.start("producer").await;
    link.switch_to(new_port());
    link.cut();
    let amqp = rig.amqp().await;
    amqp.publish(Vec::from_iter((1..=3).map(|n| Outgoing::new("x", format!("not JSON {n}"))))).await;
    until("their rejection", async || amqp.depth("rejected").await == 3).await;
    rig.stop("producer", Signal::TERM).await;

    let first = rig.api.get("/v1/rejected?limit=2").await.expect(200);
    let rest = rig.api.get(&format!("/v1/rejected?after={}", first["next"].as_str().unwrap())).await.expect(200);
    let listed = Vec::from_iter([&first, &rest].into_iter().flat_map(|page| page["data"].as_array().unwrap()));
    assert_eq!(Vec::from_iter(listed.iter().map(|one| &one["excerpt"])), ["not JSON 3", "not JSON 2", "not JSON 1"]);
    assert!(listed.iter().all(|one| one["at"].as_str() > Some("2026")), "{listed:?}");
    let chosen = json!({ "ids": [rest["data"][0]["id"]] });
    assert_eq!(rig.api.call("POST", "/v1/rejected/discard", chosen).await.expect(200)["count"], 1);
}

#[tokio::test]
async fn rejections_that_are_listed_late_are_the_newest_in_order_and_none_is_a_deleted_tenant_s() {
    let redis = OwnRedis::start("");
    let link = Proxy::to(redis.setup.port).await;
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).running(&["api"]).await;
    rig.api.subscribe("gone", json!({})).await;
    rig.set("redis_url", &format!("redis://127.0.0.1:{}", link.port));
    rig.start("producer").await;
    link.switch_to(new_port());
    link.cut();
    let amqp = rig.amqp().await;
    let bad = |n: u64| Outgoing::new("x", format!("not JSON {n}")).tenant(if n == 1100 { "gone" } else { "a" });
    amqp.publish(Vec::from_iter((1..=1100).map(bad))).await;
    until("their rejection", async || amqp.depth("rejected").await == 1100).await;
    rig.api.call("DELETE", "/v1/tenants/gone", Value::Null).await.expect(204);
    link.switch_to(redis.setup.port);
    let wanted = Vec::from_iter((101..1100).rev().map(|n| json!(format!("not JSON {n}"))));
    let key = format!("{}:{{0}}:rejected", rig.namespace);
    let listed = async || {
        let entries = rig.redis::<Vec<String>>(&["LRANGE", &key, "0", "-1"]);
        Vec::from_iter(entries.iter().map(|entry| serde_json::from_str::<Value>(entry).unwrap()["excerpt"].take()))
    };
    until("the newest to be listed", async || listed().await == wanted).await;
}

/// A rebuild empties the partition, so it must not begin on one that holds someone else's data.
#[tokio::test]
async fn a_lost_partition_is_told_from_a_foreign_one() {
    let cases: [(&[&str], bool, bool); 6] = [
        (&["unrelated", "1"], false, false),
        (&["is_partial", "1"], true, false),
        (&["format", "2-to-3"], true, false),
        (&["format", "4"], true, true),
        (&["epoch", "other"], true, false),
        (&["epoch", "other", "sid_serial", "1"], true, true),
    ];
    for (fields, is_lost, is_foreign) in cases {
        let product = Embedded::open(Rig::new(), None, 1 << 20, Timestamp::now()).await;
        product.rig.redis::<()>(&[&["HSET", &product.key("meta")], fields].concat());
        let status = product.store.statuses(&[0]).await.remove(0).unwrap();
        assert_eq!((status.is_lost, status.is_foreign), (is_lost, is_foreign), "{fields:?}");
    }
}

/// Whoever waited for the turn would take the archive for stuck, and a loss of Redis would then leave holes.
#[tokio::test]
async fn a_reader_that_finds_nothing_to_copy_keeps_no_other_from_the_journal() {
    let product = Embedded::open(Rig::new(), Some(&POSTGRES), 1 << 20, Timestamp::now()).await;
    product.archive().await;
    let copied = product.store.standing(0).seen.serial;
    product.subscribe(&Default::default(), Embedded::default_spec()).await;
    let gets_any = async |reader, through| {
        let (journal, _) = product.store.journals(&[(0, through)], reader).await.remove(0).unwrap();
        !journal.entries.is_empty()
    };
    assert!(!gets_any("late", copied).await);
    assert!(gets_any("next", u64::MAX).await);
}

/// Format 2 took a subscription's counters as they were at a copy, which is ahead of the deliveries in it.
#[tokio::test]
async fn deliveries_that_go_again_after_a_rebuild_are_not_counted_twice() {
    for (status, counted) in [(200, "delivered"), (500, "failed")] {
        let mut redis = OwnRedis::volatile("");
        let mut rig = on(&redis).serve().await;
        let sink = Sink::new(move |_| Reply::ok_or(false, status));
        let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": [] })).await;
        deliver(&rig, &sub, 1..=3).await;
        rig.stop("serve", Signal::TERM).await;
        let counter = if status == 200 { "sent" } else { "failed" };
        POSTGRES.sql(&rig.namespace, &format!("UPDATE progress SET {counter} = 5")).await;
        redis.replace(None);
        rig.launch("serve");
        recovers(&mut rig, &sub).await;
        deliver(&rig, &sub, 4..=5).await;
        assert_eq!(sub.read().await[counted], 5, "{counted}");
    }
}
