//! After its 204, a payload is never served, sent or kept.

use crate::{archive::parking, prelude::*};

with_and_without_archive!(a_waiting_batch_is_not_sent_and_no_count_includes_it, no_other_member_of_its_batch_keeps_it);

const SLEEPING: &str = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
const HASTEN: &str = "DROP FUNCTION dawdle CASCADE";

/// Keeps the next transactions that add events open for a while after they have.
const DAWDLE: &str = "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS \
    $$ BEGIN IF EXISTS (SELECT FROM added) THEN PERFORM pg_sleep(2); END IF; RETURN NULL; END $$;
    CREATE TRIGGER dawdle AFTER INSERT ON events REFERENCING NEW TABLE AS added EXECUTE FUNCTION dawdle()";

async fn try_erasing(rig: &Rig, id: &str) -> Answer {
    rig.api.call("DELETE", &format!("/v1/tenants/a/events/{id}/payload"), Value::Null).await
}

async fn erase(rig: &Rig, id: &str) {
    let look = async || Some(try_erasing(rig, id).await).filter(|answer| answer.status != 503);
    eventually("the erasure", look).await.expect(204);
}

async fn payloads_kept(postgres: &OwnPostgres, rig: &Rig, id: &str) -> u64 {
    postgres
        .number(&rig.namespace, &format!("SELECT count(*) FROM events WHERE id = '{id}' AND payload <> 'null'"))
        .await
}

async fn in_feed(sub: &Sub, number: u64) -> Value {
    sub.get(&format!("/events?limit=1&after={}", number - 1)).await.expect(200)["data"][0].take()
}

/// A paused subscription with 200 deliveries, most of them parked.
async fn park(rig: &Rig, sink: &Sink) -> Sub {
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    sub.act("pause").await;
    rig.amqp().await.publish(counted("a", 1..=200)).await;
    sub.reaches(json!({ "pending": 200 })).await;
    rig.history_leaves_redis("a").await;
    sub
}

async fn check_that_it_is_gone(postgres: &OwnPostgres, rig: &Rig, sink: &Sink, sub: &Sub, number: u64) {
    let shown = in_feed(sub, number).await;
    assert_eq!((&shown["erased"], &shown["data"]), (&json!(true), &Value::Null));
    assert_eq!(payloads_kept(postgres, rig, &number.to_string()).await, 0);
    let last = sub.act("resume").await["increment_id"].as_u64().unwrap();
    sub.settles(last).await;
    assert_eq!(sorted(sink.numbers()), Vec::from_iter((1..=last).filter(|sent| *sent != number)));
    rig.history_leaves_redis("a").await;
    assert_eq!(payloads_kept(postgres, rig, &number.to_string()).await, 0);
}

#[tokio::test]
async fn while_its_copy_is_uncommitted() {
    let postgres = OwnPostgres::start("");
    let rig = parking().archived_in(&postgres).split().await;
    let sink = Sink::ok();
    let sub = park(&rig, &sink).await;
    postgres.sql(&rig.namespace, DAWDLE).await;
    rig.amqp().await.publish(counted("a", [201])).await;
    until("the copy to begin", async || postgres.number("public", SLEEPING).await > 0).await;
    erase(&rig, "201").await;
    assert_eq!(payloads_kept(&postgres, &rig, "201").await, 0);
    postgres.sql(&rig.namespace, HASTEN).await;
    rig.history_leaves_redis("a").await;
    check_that_it_is_gone(&postgres, &rig, &sink, &sub, 201).await;
}

#[tokio::test]
async fn while_its_day_is_carried_forward() {
    let postgres = OwnPostgres::start("");
    let rig = parking().archived_in(&postgres).serve().await;
    let sink = Sink::ok();
    let sub = park(&rig, &sink).await;
    let first_day = postgres.sql(&rig.namespace, "SELECT min(day) FROM events").await.remove(0);
    postgres.sql(&rig.namespace, DAWDLE).await;
    rig.advance(Span::hours(24 * 4));
    until("the carrying to begin", async || postgres.number("public", SLEEPING).await > 0).await;
    erase(&rig, "150").await;
    let left = format!("SELECT count(*) FROM events WHERE day = '{first_day}'");
    until("the day to be dropped", async || postgres.number(&rig.namespace, &left).await == 0).await;
    postgres.sql(&rig.namespace, HASTEN).await;
    check_that_it_is_gone(&postgres, &rig, &sink, &sub, 150).await;
}

#[tokio::test]
async fn a_parked_delivery_is_skipped_at_once() {
    let rig = parking().serve().await;
    let sink = Sink::ok();
    let sub = park(&rig, &sink).await;
    erase(&rig, "150").await;
    assert_eq!(sub.read().await["pending"], 199);
    assert_eq!(sub.numbers("status=pending").await, Vec::from_iter((1..=200).filter(|number| *number != 150)));
    assert_eq!(sub.numbers("status=skipped").await, [150]);
    check_that_it_is_gone(&POSTGRES, &rig, &sink, &sub, 150).await;
}

#[tokio::test]
async fn every_event_that_has_had_the_id() {
    let rig = Rig::new().archived_in(&POSTGRES).serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    for number in 1..=2 {
        rig.amqp().await.publish([Outgoing::new("x", "\"private\"").tenant("a").id("same")]).await;
        sub.settles(number).await;
        rig.forget_ids().await;
        rig.history_leaves_redis("a").await;
    }
    assert_eq!(payloads_kept(&POSTGRES, &rig, "same").await, 2);
    erase(&rig, "same").await;
    assert_eq!(payloads_kept(&POSTGRES, &rig, "same").await, 0);
    assert!(!sub.get("/events").await.text.contains("private"));
    assert_eq!(sub.post("replay", json!({})).await.expect(202)["replayed"], 0);
}

#[tokio::test]
async fn while_the_archive_is_detached() {
    let mut rig = Rig::new().archived_in(&POSTGRES).with("retention", "1h").serve().await;
    let sink = Sink::new(|_| Reply::status(200).body("private"));
    let early = rig.api.subscribe("a", json!({ "url": sink.url("/early") })).await;
    let late = rig.api.subscribe("a", json!({ "url": sink.url("/late") })).await;
    late.act("pause").await;
    rig.amqp().await.publish([Outgoing::new("x", "\"private\"").tenant("a").id("one")]).await;
    early.settles(1).await;
    // So that one of its deliveries is in the archive alone.
    rig.advance(Span::hours(2));
    rig.history_leaves_redis("a").await;
    says(run(rig.command(&["archive", "detach"]), b"").await.out, "Detached");
    rig.set("archive_url", "");
    rig.restart("serve", Signal::TERM).await;
    erase(&rig, "one").await;

    rig.set("archive_url", &POSTGRES.setup.url());
    rig.restart("serve", Signal::TERM).await;
    for sub in [&early, &late] {
        for path in ["/events", "/deliveries/1"] {
            let answer = sub.get(path).await;
            assert!(!answer.text.contains("private"), "{path}: {}", answer.text);
        }
    }
    rig.is_copied().await;
    assert_eq!(payloads_kept(&POSTGRES, &rig, "one").await, 0);
    let responses = "SELECT count(*) FROM deliveries WHERE responses::text LIKE '%private%'";
    assert_eq!(POSTGRES.number(&rig.namespace, responses).await, 0);
}

#[tokio::test]
async fn a_row_that_postgresql_refused() {
    let rig = Rig::new().archived_in(&POSTGRES).serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    POSTGRES.sql(&rig.namespace, "ALTER TABLE events ADD CHECK (type <> 'odd')").await;
    let events = ["one", "two"].map(|id| Outgoing::new("odd", "\"private\"").tenant("a").id(id));
    let holding = "SELECT count(*) FROM refused";
    // Each is refused twice: while it is pending, and once it is settled.
    sub.act("pause").await;
    rig.amqp().await.publish(events).await;
    until("both to be refused", async || POSTGRES.number(&rig.namespace, holding).await == 2).await;
    sub.act("resume").await;
    sub.settles(2).await;
    rig.history_leaves_redis("a").await;
    assert_eq!(POSTGRES.number(&rig.namespace, holding).await, 4);
    erase(&rig, "one").await;
    assert_eq!(POSTGRES.number(&rig.namespace, holding).await, 2);
    rig.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    until("the other to go", async || POSTGRES.number(&rig.namespace, holding).await == 0).await;
}

#[tokio::test]
async fn it_is_not_called_done_while_the_archive_is_away() {
    let mut postgres = OwnPostgres::start("");
    let rig = Rig::new().archived_in(&postgres).with("retention", "1h").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    rig.amqp().await.publish(counted("a", [1])).await;
    sub.settles(1).await;
    rig.is_copied().await;
    postgres.kill();
    try_erasing(&rig, "1").await.expect(503);
    postgres.revive();
    erase(&rig, "1").await;
    assert_eq!(payloads_kept(&postgres, &rig, "1").await, 0);
}

#[tokio::test]
async fn a_deleted_tenants_rejected_messages_go_with_it() {
    let rig = Rig::new().serve().await;
    let amqp = rig.amqp().await;
    rig.api.new_key("a").await;
    amqp.publish(["a", "b", "a"].map(|tenant| Outgoing::new("x", format!("not JSON of {tenant}")).tenant(tenant)))
        .await;
    until("all to be listed", async || rig.api.get("/v1/rejected").await.expect(200)["data"][2].is_object()).await;
    rig.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    assert_eq!(rig.api.get("/v1/rejected").await.expect(200)["data"].as_array().unwrap().len(), 1);
    until("one to be left", async || amqp.depth("rejected").await == 1).await;
    assert_eq!(amqp.take_rejected().await.data, b"not JSON of b");
}

async fn a_waiting_batch_is_not_sent_and_no_count_includes_it(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::new(|_| Reply::status(500));
    let settings = json!({ "url": sink.url("/"), "retry": ["1h"], "batch": { "max_events": 2 } });
    let sub = rig.api.subscribe("a", settings).await;
    sub.act("pause").await;
    rig.amqp().await.publish(counted("a", 1..=80)).await;
    sub.reaches(json!({ "pending": 80 })).await;
    sub.act("resume").await;
    sink.wait(40).await;
    sub.reaches(json!({ "in_flight": 0 })).await;
    for id in ["77", "79", "80"] {
        erase(&rig, id).await;
    }
    assert_eq!(sub.read().await["pending"], 77);

    sink.behave(|_| Reply::status(200));
    sub.act("resume").await;
    sub.settles(80).await;
    let sent_again = Vec::from_iter(sink.hits()[40..].iter().flat_map(Hit::numbers));
    assert_eq!(sorted(sent_again), Vec::from_iter((1..=76).chain([78])));
    rig.history_leaves_redis("a").await;
    assert_eq!(sub.post("replay", json!({})).await.expect(202)["replayed"], 77);
    let after = sub.settles(80).await;
    assert_eq!((&after["delivered"], &after["events_sent"]), (&json!(77), &json!(154)));
}

async fn no_other_member_of_its_batch_keeps_it(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::new(|hit| Reply::status(400).body(hit.body.clone()));
    let settings = json!({ "url": sink.url("/"), "retry": [], "batch": { "max_events": 2, "max_wait": "1h" } });
    let sub = rig.api.subscribe("a", settings).await;
    let pair = |first: &str| {
        [(first, "private"), (&format!("beside-{first}"), "public")]
            .map(|(id, text)| Outgoing::new("x", format!("\"{text}\"")).tenant("a").id(id))
    };
    let shown = async || sub.get("/deliveries").await.text;
    rig.amqp().await.publish(pair("answered")).await;
    sub.settles(2).await;
    rig.history_leaves_redis("a").await;
    says(shown().await, "private");
    try_erasing(&rig, sink.hits()[0].header("webhook-id")).await.expect(409);
    erase(&rig, "answered").await;
    assert!(!shown().await.contains("private"));

    sink.behave(|hit| Reply::status(400).body(hit.body.clone()).after(1000));
    rig.amqp().await.publish(pair("in-flight")).await;
    sink.wait(2).await;
    erase(&rig, "in-flight").await;
    sub.settles(4).await;
    assert!(!shown().await.contains("private"));
}
