//! The archive's promises: parked backlogs, long history, and turning it on and off.

use crate::prelude::*;

async fn count(rig: &Rig, rows: &str) -> u64 {
    POSTGRES.number(&rig.namespace, &format!("SELECT count(*) FROM {rows}")).await
}

/// The ids of all the events in a feed, which must have every number.
pub async fn feed_ids(sub: &Sub) -> Vec<u64> {
    let mut ids = Vec::new();
    loop {
        let page = sub.get(&format!("/events?limit=1000&after={}", ids.len())).await.expect(200);
        let Some(events) = page["data"].as_array().filter(|events| !events.is_empty()) else { return ids };
        for event in events {
            assert_eq!(event["increment_id"], ids.len() + 1);
            ids.push(event["id"].as_str().unwrap().parse().unwrap());
        }
    }
}

fn in_database(name: &str) -> String {
    format!("{}{name}", POSTGRES.setup.url().trim_end_matches("postgres"))
}

/// Only about forty small deliveries stay in Redis.
pub fn parking() -> Rig {
    Rig::new().archived_in(&POSTGRES).with("subscription_backlog", "10KB")
}

#[tokio::test]
async fn a_parked_backlog_is_pending_to_users_and_drains_in_order_while_more_comes() {
    let rig = parking().split().await;
    let sink = Sink::ok();
    let ordered = rig.api.subscribe("a", json!({ "url": sink.url("/ordered"), "ordered": true })).await;
    let batched = rig.api.subscribe("a", json!({ "url": sink.url("/batched"), "batch": { "max_events": 7 } })).await;
    let amqp = rig.amqp().await;
    ordered.act("pause").await;
    batched.act("pause").await;
    amqp.publish(counted("a", 1..=500)).await;
    ordered.reaches(json!({ "pending": 500 })).await;
    rig.history_leaves_redis("a").await;
    assert!(rig.redis::<u64>(&["HLEN", &rig.key("a", "log")]) < 100);
    rig.metric_reaches("deliveries_pending", 1000.0).await;
    assert!(rig.metric("deliveries_parked").await > 900.0);
    assert_eq!((ordered.numbers("status=pending").await, feed_ids(&batched).await), (one_to(500), one_to(500)));
    assert_eq!(ordered.numbers("order=desc").await, Vec::from_iter((1..=500).rev()));
    assert_eq!(ordered.get("/deliveries/400").await.expect(200)["data"], json!({ "n": 400 }));
    assert_eq!(ordered.numbers("event_id=400").await, [400]);

    ordered.act("resume").await;
    batched.act("resume").await;
    amqp.publish(counted("a", 501..=700)).await;
    for sub in [&ordered, &batched] {
        assert_eq!(sub.settles(700).await["events_sent"], 700);
    }
    let numbers = |path| Vec::from_iter(sink.hits_on(path).iter().flat_map(Hit::numbers));
    assert_eq!((numbers("/ordered"), sorted(numbers("/batched"))), (one_to(700), one_to(700)));
    assert!(sink.hits_on("/ordered").iter().all(|hit| hit.json()["data"]["n"] == hit.number()));
    rig.history_leaves_redis("a").await;
    assert_eq!(ordered.numbers("status=delivered").await, one_to(700));
    // Payloads that came back were counted again, and have gone again.
    assert!(!rig.keys().iter().any(|key| key.contains(":e:")));
    for sub in [ordered, batched] {
        sub.delete().await;
    }
    rig.forget_ids().await;
    until("every charge to be given back", async || !rig.redis::<bool>(&["EXISTS", &rig.key("a", "usage")])).await;
}

#[tokio::test]
async fn disabling_skips_what_is_parked_and_a_replay_brings_it_back() {
    let rig = parking().serve().await;
    let sink = Sink::new(|_| Reply::status(410));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    let amqp = rig.amqp().await;
    sub.act("pause").await;
    amqp.publish(counted("a", 1..=300)).await;
    sub.reaches(json!({ "pending": 300 })).await;
    sub.act("resume").await;
    amqp.publish(counted("a", 301..=320)).await;
    assert_eq!(sub.settles(320).await["status"], "disabled");
    rig.history_leaves_redis("a").await;
    assert_eq!(sub.numbers("status=skipped").await, Vec::from_iter(2..=320));

    sink.behave(|_| Reply::status(200));
    sub.act("resume").await;
    assert_eq!(sub.post("replay", json!({ "status": "skipped" })).await.expect(202)["replayed"], 319);
    sub.settles(320).await;
    rig.history_leaves_redis("a").await;
    assert_eq!((sink.numbers(), sub.numbers("status=skipped").await), (one_to(320), vec![]));
}

#[tokio::test]
async fn what_is_pending_outlives_its_day_and_history_does_not() {
    let rig = parking().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=10)).await;
    sub.settles(10).await;
    sub.act("pause").await;
    amqp.publish(counted("a", 11..=200)).await;
    sub.reaches(json!({ "pending": 190 })).await;
    rig.history_leaves_redis("a").await;
    for _ in 0..2 {
        let first = POSTGRES.sql(&rig.namespace, "SELECT min(day) FROM events").await;
        rig.advance(Span::hours(24 * 4));
        until("the day to be dropped", async || count(&rig, &format!("events WHERE day = '{}'", first[0])).await == 0)
            .await;
    }
    assert_eq!(sub.get("/events").await.expect(410)["oldest"], 11);
    assert_eq!(sub.get("/events?after=10").await.expect(200)["oldest"], 11);
    sub.act("resume").await;
    sub.settles(200).await;
    assert!(sink.hits().iter().all(|hit| hit.json()["data"]["n"] == hit.number()) && sink.count() == 200);
    // Those that waited in Redis settle eight days after their events, and still have their payloads.
    rig.history_leaves_redis("a").await;
    assert_eq!(sub.get("/deliveries/11").await.expect(200)["data"], json!({ "n": 11 }));
    says(run(rig.command(&["archive", "accept-loss"]), b"").await.out, "has lost nothing");
}

#[tokio::test]
async fn an_id_that_is_used_again_does_not_take_the_old_payload() {
    let rig = Rig::new().archived_in(&POSTGRES).serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    let amqp = rig.amqp().await;
    amqp.publish([Outgoing::new("x", "\"old\"").tenant("a").id("same")]).await;
    sub.settles(1).await;
    rig.forget_ids().await;
    rig.history_leaves_redis("a").await;
    sub.act("pause").await;
    sub.post("replay", json!({ "to": 1 })).await.expect(202);
    amqp.publish([Outgoing::new("x", "\"new\"").tenant("a").id("same")]).await;
    sub.reaches(json!({ "increment_id": 2 })).await;
    sub.act("resume").await;
    sub.settles(2).await;
    rig.history_leaves_redis("a").await;
    sub.post("replay", json!({})).await.expect(202);
    let payloads: Vec<_> = sink.wait(5).await.iter().map(|hit| hit.json()["data"].clone()).collect();
    assert_eq!(payloads, ["old", "old", "new", "old", "new"]);
}

#[tokio::test]
async fn subscriptions_with_one_sid_keep_apart_and_a_deleted_one_leaves_no_rows() {
    let rig = parking().serve().await;
    let sink = Sink::ok();
    assert_ne!(rig.key("a", ""), rig.key("b", ""));
    let mut subs = Vec::new();
    let amqp = rig.amqp().await;
    for (tenant, ids) in [("a", 1..=300), ("b", 301..=320)] {
        let sub = rig.api.subscribe(tenant, json!({ "url": sink.url("/") })).await;
        sub.act("pause").await;
        amqp.publish(counted(tenant, ids.clone())).await;
        sub.reaches(json!({ "pending": ids.count() })).await;
        subs.push(sub);
    }
    subs[1].act("resume").await;
    subs[1].settles(20).await;
    rig.history_leaves_redis("a").await;
    rig.history_leaves_redis("b").await;
    subs[0].delete().await;
    until("its rows to go", async || count(&rig, "subscriptions").await == 1).await;
    let deliveries = count(&rig, "(SELECT DISTINCT subscription, number FROM deliveries) AS numbers").await;
    assert_eq!([deliveries, count(&rig, "events").await], [20, 20]);
    assert_eq!(feed_ids(&subs[1]).await, Vec::from_iter(301..=320));
    rig.metric_reaches("deliveries_pending", 0.0).await;
}

#[tokio::test]
async fn it_is_turned_on_with_a_restart_and_off_with_a_command() {
    let mut rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() % 10 > 0, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": [] })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=1500)).await;
    sub.settles(1500).await;
    let before = sub.deliveries("").await;
    rig = rig.archived_in(&POSTGRES).with("subscription_backlog", "10KB");
    rig.restart("serve", Signal::TERM).await;
    rig.history_leaves_redis("a").await;
    assert_eq!((sub.deliveries("").await, feed_ids(&sub).await), (before, one_to(1500)));

    let refusal = async |name: &str, url: &str| {
        let mut command = rig.command(&[name]);
        command.env("TALLYHOOK_ARCHIVE_URL", url);
        let ran = run(command, b"").await;
        assert!(!ran.ok, "{name} ran with {url:?}");
        ran.out + &ran.err
    };
    POSTGRES.sql("public", &format!("CREATE DATABASE \"{}\"", rig.namespace)).await;
    let other = in_database(&rig.namespace);
    for name in ["scheduler", "doctor"] {
        says(refusal(name, "").await, "TALLYHOOK_ARCHIVE_URL is not set");
        says(refusal(name, &other).await, "does not lead to this installation's archive");
    }
    says(run(rig.command(&["doctor"]), b"").await.out, "ok    The archive takes");

    sub.act("pause").await;
    amqp.publish(counted("a", 1501..=1700)).await;
    sub.reaches(json!({ "pending": 200 })).await;
    says(run(rig.command(&["archive", "detach"]), b"").await.err, "are parked in the archive");
    says(run(rig.command(&["archive", "accept-loss"]), b"").await.out, "has lost nothing");
    sub.act("resume").await;
    sub.settles(1700).await;
    says(run(rig.command(&["archive", "detach"]), b"").await.out, "Detached");
    rig.set("archive_url", "");
    rig.restart("serve", Signal::TERM).await;
    sub.get("/events").await.expect(410);
}

#[tokio::test]
async fn a_wrong_setting_stops_the_start_and_names_the_cause() {
    let url = POSTGRES.setup.url();
    POSTGRES.sql("public", "CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0").await;
    for (url, cause) in [
        (url.replace("hush", "s3cret"), "refused the user name or password"),
        (url.replace(":hush", ""), "asks for a password"),
        (in_database("nothing"), "database \"nothing\" does not exist"),
        (in_database("latin"), "has the encoding LATIN1"),
        (format!("postgres://me:s3cret@127.0.0.1:{}/x", new_port()), "Check TALLYHOOK_ARCHIVE_URL"),
        (format!("{url}?sslmode=require"), "does not support TLS"),
        (format!("{url}?sslrootcert=ca.pem"), "cannot be read"),
        ("mysql://me:s3cret@127.0.0.1".into(), "must start with postgres://"),
    ] {
        let ran = run(Rig::new().with("archive_url", &url).command(&["serve"]), b"").await;
        assert!(!ran.ok && !ran.err.contains("s3cret"), "{url}");
        says(ran.err, cause);
    }
}
