//! How each dialect behaves over time. `make interop` checks their signatures with outside verifiers.

use crate::prelude::*;
use tallyhook_tests::{Api, Sub};

fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

/// Fails delivery 1 through its whole schedule on the controlled clock, checking each delay, up to just
/// before the last attempt.
async fn walk_schedule(rig: &Rig, sub: &Sub, delays: &[Span]) {
    for (index, delay) in delays.iter().enumerate() {
        let delivery = sub.attempted(1, index + 1).await;
        assert_eq!(
            (delivery["attempts"].as_array().unwrap().len(), &delivery["status"]),
            (index + 1, &json!("pending"))
        );
        let wait = time(&delivery["next_attempt_at"]).since(time(&delivery["attempts"][index]["at"]));
        assert!(wait >= *delay && wait.0 <= delay.0 + delay.0 / 10 + 10_000, "waits {wait} for {delay}");
        rig.advance(wait);
    }
}

#[tokio::test]
async fn shipstream_tries_fourteen_more_times_and_then_fails() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::status(if hit.number() == 1 { 210 } else { 209 }));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "dialect": "shipstream" })).await;
    assert_eq!(sub.read().await["timeout"], "5s");
    rig.api.publish("a", "order:created", "{}").await;
    let delays = "1m 2m 4m 8m 15m 30m 1h 2h 4h 8h 16h 24h 24h 24h".split(' ').map(|delay| delay.parse().unwrap());
    walk_schedule(&rig, &sub, &delays.collect::<Vec<_>>()).await;
    assert_eq!(sub.attempted(1, 15).await["status"], "failed");
    rig.api.publish("a", "order:created", "{}").await;
    assert_eq!(sub.settles(2).await["status"], "active");
    assert_eq!((sink.count(), sub.numbers("status=delivered").await), (16, vec![2]));
}

#[tokio::test]
async fn shipstream_gives_up_on_a_connection_after_three_seconds_and_an_answer_after_five() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|_| Reply::never());
    // It takes connections but never starts TLS, which is part of connecting.
    let mute = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let subscribe = async |url| rig.api.subscribe("a", json!({ "url": url, "dialect": "shipstream" })).await;
    let slow = subscribe(sink.url("/")).await;
    let unconnected = subscribe(format!("https://{}/", mute.local_addr().unwrap())).await;
    rig.api.publish("a", "x", "{}").await;
    for (sub, error, at_least) in [(unconnected, "timed out while connecting", 3000), (slow, "timed out", 5000)] {
        let attempt = &sub.attempted(1, 1).await["attempts"][0];
        assert!(attempt["error"] == error && attempt["duration_ms"].as_u64() >= Some(at_least), "{attempt}");
    }
}

#[tokio::test]
async fn quaderno_takes_only_200_tries_for_48_hours_and_then_deletes_the_subscription() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.method == "HEAD", 204));
    let system = Sink::ok();
    rig.api.subscribe("_system", json!({ "url": system.url("/"), "topics": ["subscription.deleted"] })).await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "dialect": "quaderno" })).await;
    let delays: Vec<Span> = serde_json::from_value(sub.read().await["retry"].clone()).unwrap();
    assert!(delays.is_sorted() && delays.iter().map(|delay| delay.0).sum::<u64>() == Span::hours(48).0);
    rig.api.publish("a", "invoice.created", "{}").await;
    walk_schedule(&rig, &sub, &delays).await;
    let report = system.wait(1).await[0].json();
    assert_eq!(
        (&report["type"], &report["data"]),
        (&json!("subscription.deleted"), &json!({ "tenant": "a", "subscription_id": sub.id, "reason": "exhausted" }))
    );
    sub.get("").await.expect(404);
    assert_eq!(sink.count(), 1 + 1 + delays.len());
}

#[tokio::test]
async fn quadernos_48_hours_hold_behind_an_open_breaker() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.method == "HEAD", 503));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "dialect": "quaderno" })).await;
    rig.amqp().await.publish(counted("a", 1..=30)).await;
    until("the breaker", async || sub.read().await["held"]["reason"] == "breaker" && sink.open() == 0).await;
    rig.advance(Span::hours(47));
    sink.wait(sink.count() + 3).await;
    assert_eq!(sub.read().await["pending"], 30);
    rig.advance(Span::hours(1));
    until("the deletion", async || sub.get("").await.status == 404).await;
}

#[tokio::test]
async fn on_exhausted_spares_a_subscription_that_has_had_a_success_since() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() == 2, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["1h"], "on_exhausted": "disable" })).await;
    for number in [1, 2] {
        rig.api.publish("a", "x", "1").await;
        sub.attempted(number, 1).await;
    }
    rig.advance(Span::hours(2));
    assert_eq!(sub.settles(2).await["status"], "active");
    rig.api.publish("a", "x", "1").await;
    sub.attempted(3, 1).await;
    rig.advance(Span::hours(2));
    assert_eq!(sub.settles(3).await["status"], "disabled");
}

#[tokio::test]
async fn rotageek_has_a_new_id_and_time_in_each_request() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.attempt > 1, 500));
    rig.api.subscribe("a", json!({ "url": sink.url("/"), "dialect": "rotageek", "retry": ["20ms"] })).await;
    rig.api.publish("a", "UsersChanged", r#"{"Users": ["u1"]}"#).await;
    let [first, second] = [0, 1].map(async |index| sink.wait(2).await[index].json());
    let first = first.await;
    let second = second.await;
    assert!(first["UniqueId"] != second["UniqueId"] && time(&first["Timestamp"]) < time(&second["Timestamp"]));
    assert_eq!(first["Timestamp"].as_str().unwrap().len(), "2018-07-06T16:37:52.0950029+00:00".len());
    assert_eq!((&first["Event"], &first["Data"]), (&json!("UsersChanged"), &json!({ "Users": ["u1"] })));
}

#[tokio::test]
async fn one_calls_changes_arrive_in_one_request_and_a_repeat_is_dropped() {
    let rig = Rig::new().split().await;
    let sink = Sink::ok();
    let sub = rig
        .api
        .subscribe("a", json!({ "url": sink.url("/"), "dialect": "courierinvoice", "topics": ["ticket.*"] }))
        .await;
    let ticket = json!({ "method": "PUT", "resource": "tickets", "stored": { "TicketNumber": 5, "Charge": 2 }, "received": { "pTimeStamp": "t" } });
    let changes = json!([ticket, { "method": "POST", "resource": "invoices" }, { "method": "DELETE", "resource": "tickets", "contract": true }]);
    let amqp = rig.amqp().await;
    let event = Outgoing::new("courierinvoice.changes", changes.to_string()).tenant("a").id("call");
    amqp.publish([event.clone(), event, Outgoing::new("courierinvoice.changes", "{}")]).await;
    says(tallyhook_tests::amqp::header_text(&amqp.take_rejected().await, "x-tallyhook-reason").unwrap(), "bad_shape");
    rig.metric_reaches("events_repeated_total", 3.0).await;
    sub.settles(2).await;

    let hits = sink.hits();
    let log = sub.deliveries("").await;
    assert_eq!((hits.len(), hits[0].numbers(), &log[1]["event_id"]), (1, vec![1, 2], &json!("call.2")));
    let entries = &hits[0].json()["Data"];
    assert_eq!(
        (&entries[0]["type"], &entries[1]["type"]),
        (&json!("ticket.oncall.pickup"), &json!("ticket.contract.delete"))
    );
    assert_eq!((&entries[0]["TicketNumber"], &entries[0]["stored"]), (&json!(5), &json!({ "Charge": 2 })));
}

async fn fetch(link: &Value) -> Answer {
    Api::new(link.as_str().unwrap(), "").get("").await
}

#[tokio::test]
async fn sns_confirms_notifies_and_unsubscribes() {
    // The second confirmation is left unanswered until its link has been fetched, as receivers do.
    let rig = Rig::new().split().await;
    let sink = Sink::new(|hit| if hit.attempt == 1 { Reply::status(503) } else { Reply::never() });
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "dialect": "sns", "retry": ["50ms"] })).await;
    rig.api.publish("a", "early", "0").await;
    rig.metric_reaches("events_unmatched_total", 1.0).await;
    sub.post("resume", Value::Null).await.expect(409);
    let asked = sink.wait(2).await.remove(1);
    assert_eq!(
        (asked.header("x-amz-sns-message-type"), asked.header("content-type")),
        ("SubscriptionConfirmation", "text/plain; charset=UTF-8")
    );
    assert_eq!((asked.number(), &sub.read().await["status"]), (0, &json!("unconfirmed")));

    sink.behave(|hit| Reply::ok_or(hit.number() != 2, 404));
    let link = &asked.json()["SubscribeURL"];
    assert_eq!(fetch(&json!(format!("{}0", link.as_str().unwrap()))).await.status, 403);
    let confirmed = fetch(link).await.text;
    says(&confirmed, "<ConfirmSubscriptionResponse");
    says(&confirmed, &format!("<SubscriptionArn>{}</", asked.header("x-amz-sns-subscription-arn")));
    rig.api.publish("a", "x", r#"{"n": 1.50}"#).await;
    let notified = sink.wait(3).await.remove(2);
    assert_eq!(
        (&notified.json()["Message"], &notified.json()["MessageId"]),
        (&json!(r#"{"n": 1.50}"#), &json!(notified.header("x-amz-sns-message-id")))
    );

    sub.patch(json!({ "options": { "raw": true } })).await.expect(200);
    rig.api.publish("a", "x", "[2]").await;
    assert_eq!(sub.attempted(2, 1).await["status"], "failed", "a 404 is not retried");
    assert_eq!((sink.hits()[3].text(), sink.hits()[3].header("x-amz-sns-rawdelivery")), ("[2]", "true"));

    says(fetch(&notified.json()["UnsubscribeURL"]).await.text, "<UnsubscribeResponse");
    let farewell = sink.wait(5).await[4].json();
    assert_eq!(
        (&farewell["Type"], &sub.read().await["status"]),
        (&json!("UnsubscribeConfirmation"), &json!("unconfirmed"))
    );
    assert_eq!(fetch(link).await.status, 409, "the first link cannot undo an unsubscription");
    assert_eq!(fetch(&farewell["SubscribeURL"]).await.status, 200);
    assert_eq!(sub.read().await["status"], "active");
}

#[tokio::test]
async fn tabs_subscribes_once_by_get_and_leaves_without_a_farewell() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let client = rig.api.with_token(&rig.api.new_key("a").await.1);
    let subscribe = async || {
        client.get(&format!("/compat/tabs/webhook/subscribe/?url={}", sink.url("/?a=1&key=2"))).await.expect(200)
    };
    let first = subscribe().await;
    let stale = sink.wait(1).await.remove(0);
    until("the confirmation to be settled", async || {
        rig.api.subscriptions("a").await[0].read().await["in_flight"] == 0
    })
    .await;
    rig.advance(Span::hours(49));
    says(fetch(&stale.json()["SubscribeURL"]).await.text, "two days");
    assert_eq!((subscribe().await["id"].clone(), &*stale.path), (first["id"].clone(), "/?a=1&key=2"));
    assert_eq!(fetch(&sink.wait(2).await[1].json()["SubscribeURL"]).await.status, 200);

    rig.api.publish("a", "PropertyUpdate", r#"{"updatedid": "1105_NO"}"#).await;
    let notification = sink.wait(3).await[2].json();
    let record: Value = serde_json::from_str(notification["Message"].as_str().unwrap()).unwrap();
    assert_eq!(
        (&record["id"], &record["updatename"], &record["updatedid"]),
        (&json!(1), &json!("PropertyUpdate"), &json!("1105_NO"))
    );
    let sub = rig.api.subscriptions("a").await.remove(0);
    sub.act("pause").await;
    sub.settles(1).await;
    rig.advance(Span::hours(31 * 24));
    sub.reaches(json!({ "status": "disabled" })).await;
    assert_eq!(subscribe().await["status"], "active");
    assert_eq!(fetch(&notification["UnsubscribeURL"]).await.status, 200);
    assert_eq!((rig.api.subscriptions("a").await.len(), sink.count()), (0, 3));
}

#[tokio::test]
async fn a_template_that_fails_on_an_event_fails_that_delivery_alone_with_no_retry() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let settings = |body| json!({ "url": sink.url("/"), "dialect": "custom", "options": { "body": body } });
    assert_eq!(rig.api.try_subscribe("a", settings("{{ data")).await.expect(422)["field"], "options.body");
    let sub = rig.api.subscribe("a", settings(r#"{"text": "Hi {{ data.name }}"}"#)).await;
    rig.api.publish("a", "x", "{}").await;
    rig.api.publish("a", "x", r#"{"name": "\"Jo\""}"#).await;
    sub.settles(2).await;
    let failed = sub.attempted(1, 1).await;
    assert_eq!((&failed["status"], failed["attempts"].as_array().unwrap().len()), (&json!("failed"), 1));
    says(&failed["attempts"][0]["error"], "options.body failed: undefined");
    assert_eq!((sink.count(), sink.hits()[0].json()), (1, json!({ "text": "Hi \"Jo\"" })));
}

#[tokio::test]
async fn a_rotated_secret_signs_too_until_the_overlap_ends() {
    let rig = Rig::new().split().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let rotated = sub.post("rotate-secret", json!({ "overlap": "1h" })).await.expect(200);
    assert_eq!(rotated["feed_token"], sub.feed_token);
    for (number, old_signs) in [(1, true), (2, false)] {
        rig.api.publish("a", "x", "1").await;
        sub.settles(number).await;
        let hit = sink.hits().pop().unwrap();
        assert_eq!((hit.verifies(rotated["secret"].as_str().unwrap()), hit.verifies(&sub.secret)), (true, old_signs));
        rig.advance(Span::hours(1));
    }
    let other = rig.api.subscribe("b", json!({ "url": sink.url("/"), "dialect": "shipstream" })).await;
    assert_eq!(other.post("rotate-secret", json!({ "overlap": "1h" })).await.expect(422)["field"], "overlap");
}
