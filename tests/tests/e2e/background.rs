//! Work that takes many steps: expiry, replays and taking back what is parked.

use crate::{archive::parking, prelude::*};

with_and_without_archive!(recover_keeps_an_ordered_subscription_in_order);

#[tokio::test]
async fn a_full_disk_gives_back_an_old_day_on_which_something_is_parked() {
    let rig = parking().serve().await;
    let sink = Sink::ok();
    let amqp = rig.amqp().await;
    let busy = rig.api.subscribe("b", json!({ "url": sink.url("/busy") })).await;
    let paused = rig.api.subscribe("a", json!({ "url": sink.url("/paused") })).await;
    paused.act("pause").await;
    amqp.publish(counted("b", 1..=500)).await;
    amqp.publish(counted("a", 1..=200)).await;
    busy.settles(500).await;
    paused.reaches(json!({ "pending": 200 })).await;
    for tenant in ["a", "b"] {
        rig.history_leaves_redis(tenant).await;
    }
    let full_until_history_goes = "CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
        IF EXISTS (SELECT FROM events WHERE tenant = 'b') THEN RAISE disk_full; END IF; RETURN NULL; END $$;
        CREATE TRIGGER no_room BEFORE INSERT ON deliveries EXECUTE FUNCTION no_room()";
    POSTGRES.sql(&rig.namespace, full_until_history_goes).await;
    let first_day = POSTGRES.sql(&rig.namespace, "SELECT min(day) FROM events").await.remove(0);
    rig.advance(Span::hours(24 * 4));
    let left = format!("SELECT count(*) FROM events WHERE day = '{first_day}'");
    until("the day to be dropped", async || POSTGRES.number(&rig.namespace, &left).await == 0).await;
    paused.act("resume").await;
    paused.settles(200).await;
    let payloads = sink.hits_on("/paused").into_iter().map(|hit| hit.json()["data"]["n"].as_u64().unwrap());
    assert_eq!(sorted(payloads.collect()), one_to(200));
}

#[tokio::test]
async fn two_schedulers_keep_a_database_that_publishes_all_its_tables() {
    let postgres = OwnPostgres::start("wal_level = logical");
    postgres.sql("public", "CREATE PUBLICATION everything FOR ALL TABLES").await;
    let rig = parking().archived_in(&postgres).running(&["serve", "scheduler"]).await;
    let sink = Sink::new(|_| Reply::status(200).body("thanks"));
    let kept = rig.api.subscribe("a", json!({ "url": sink.url("/kept") })).await;
    let deleted = rig.api.subscribe("a", json!({ "url": sink.url("/deleted") })).await;
    kept.act("pause").await;
    rig.amqp().await.publish(counted("a", 1..=200)).await;
    deleted.settles(200).await;
    rig.history_leaves_redis("a").await;
    rig.api.call("DELETE", "/v1/tenants/a/events/150/payload", Value::Null).await.expect(204);
    deleted.delete().await;
    let count = async |rows: &str| postgres.number(&rig.namespace, &format!("SELECT count(*) FROM {rows}")).await;
    until("its rows to go", async || count("subscriptions").await == 1).await;
    let first_day = postgres.sql(&rig.namespace, "SELECT min(day) FROM events").await.remove(0);
    rig.advance(Span::hours(24 * 4));
    until("the day to be dropped", async || count(&format!("events WHERE day = '{first_day}'")).await == 0).await;
    kept.act("resume").await;
    kept.settles(200).await;
    assert_eq!(sink.hits_on("/kept").len(), 199);
    let log = std::fs::read_to_string(&postgres.process.log).unwrap();
    assert!(!log.contains("replica identity") && !log.contains("does not exist"), "{log}");
}

#[tokio::test]
async fn a_replay_finds_what_is_parked_and_about_to_be_skipped() {
    let rig = parking().serve().await;
    let sink = Sink::new(|_| Reply::status(410));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    sub.act("pause").await;
    rig.amqp().await.publish(counted("a", 1..=6000)).await;
    sub.reaches(json!({ "pending": 6000 })).await;
    rig.history_leaves_redis("a").await;
    sub.act("resume").await;
    sub.reaches(json!({ "status": "disabled" })).await;
    sink.behave(|_| Reply::status(200));
    sub.act("resume").await;
    assert_eq!(sub.post("replay", json!({ "from": 5801, "to": 5900 })).await.expect(202)["replayed"], 100);
    sub.settles(6000).await;
    assert_eq!(sink.numbers()[1..], Vec::from_iter(5801..=5900));
}

async fn recover_keeps_an_ordered_subscription_in_order(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::new(|_| Reply::status(500));
    let amqp = rig.amqp().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true, "retry": [] })).await;
    amqp.publish(counted("a", 1..=4)).await;
    sub.settles(4).await;
    rig.history_leaves_redis("a").await;
    sub.patch(json!({ "retry": ["1h"] })).await.expect(200);
    amqp.publish(counted("a", 5..=6)).await;
    sub.attempted(5, 1).await;
    sub.reaches(json!({ "pending": 2 })).await;
    sink.behave(|_| Reply::status(200));
    sub.post("recover", json!({})).await.expect(202);
    sub.settles(6).await;
    assert_eq!(sink.numbers()[5..], one_to(6));
}

#[tokio::test]
async fn batches_that_were_parked_have_done_their_waiting() {
    let rig = parking().serve().await;
    let sink = Sink::ok();
    let batch = json!({ "max_events": 1000, "max_wait": "1h" });
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "batch": batch })).await;
    sub.act("pause").await;
    rig.amqp().await.publish(counted("a", 1..=300)).await;
    sub.reaches(json!({ "pending": 300 })).await;
    rig.history_leaves_redis("a").await;
    rig.advance(Span::hours(2));
    sub.act("resume").await;
    assert_eq!(sub.settles(300).await["delivered"], 300);
}

/// 100 that have had this answer, and 100 more behind a pause, most of them parked.
async fn settle_and_park(rig: &Rig, sink: &Sink, answer: u16) -> Sub {
    sink.behave(move |_| Reply::status(answer));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true, "retry": [] })).await;
    rig.amqp().await.publish(sized("a", "x", 200, 1..=100)).await;
    sub.settles(100).await;
    sub.act("pause").await;
    rig.amqp().await.publish(sized("a", "x", 200, 101..=200)).await;
    sub.reaches(json!({ "pending": 100 })).await;
    rig.history_leaves_redis("a").await;
    sink.behave(|_| Reply::status(200));
    sub
}

#[tokio::test]
async fn a_replay_does_not_send_again_what_was_pending_when_it_was_asked_for() {
    let rig = parking().serve().await;
    let sink = Sink::ok();
    let sub = settle_and_park(&rig, &sink, 200).await;
    sub.patch(json!({ "ordered": false })).await.expect(200);
    assert_eq!(sub.post("replay", json!({})).await.expect(202)["replayed"], 100);
    sub.act("resume").await;
    sub.reaches(json!({ "pending": 0, "replay": null })).await;
    assert_eq!(sorted(sink.numbers()[100..].into()), one_to(200));
}

#[tokio::test]
async fn recover_keeps_the_order_after_redis_is_rebuilt() {
    let mut redis = OwnRedis::volatile("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).archived_in(&POSTGRES).with("subscription_backlog", "10KB");
    let rig = rig.serve().await;
    let sink = Sink::ok();
    let sub = settle_and_park(&rig, &sink, 400).await;
    redis.replace(None);
    until("the rebuild", async || sub.get("").await.status == 200).await;
    until("recover", async || sub.post("recover", json!({})).await.status == 202).await;
    sub.settles(200).await;
    assert_eq!(sink.numbers()[100..], one_to(200));
}
