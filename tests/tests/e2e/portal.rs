//! What a customer needs once an endpoint misbehaves: seeing it, and catching up.

use crate::prelude::*;

with_and_without_archive!(recovering_sends_all_that_is_outstanding, a_replay_takes_a_period_and_needs_a_body);

async fn recovering_sends_all_that_is_outstanding(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() == 1, if hit.number() == 5 { 410 } else { 400 }));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": [] })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=2)).await;
    sub.settles(2).await;
    sub.patch(json!({ "retry": ["1h"] })).await.expect(200);
    amqp.publish(counted("a", 3..=4)).await;
    tokio::join!(sub.attempted(3, 1), sub.attempted(4, 1));
    rig.history_leaves_redis("a").await;
    sink.behave(|hit| Reply::ok_or(hit.number() != 5, 410));
    assert_eq!(sub.post("recover", Value::Null).await.expect(202)["replayed"], 3);
    sub.reaches(json!({ "events_sent": 4, "failed": 0 })).await;

    amqp.publish(counted("a", [5])).await;
    sub.reaches(json!({ "status": "disabled", "failed": 1 })).await;
    amqp.publish(counted("a", 6..=7)).await;
    sub.settles(7).await;
    rig.history_leaves_redis("a").await;
    sink.behave(|_| Reply::status(200));
    says(run(rig.client(&["recover", &sub.id, "--tenant", "a"]), b"").await.out, "Sending 3 deliveries.");
    sub.reaches(json!({ "status": "active", "events_sent": 7, "failed": 0, "pending": 0 })).await;
    assert_eq!(sink.hits().iter().filter(|hit| hit.number() == 1).count(), 1);
}

async fn a_replay_takes_a_period_and_needs_a_body(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    for number in 1..=4 {
        rig.api.publish("a", "x", "1").await;
        sub.settles(number).await;
        rig.advance(Span::seconds(1));
    }
    rig.history_leaves_redis("a").await;
    says(&sub.post("replay", Value::Null).await.expect(422)["detail"], "body: is required");
    let log = sub.deliveries("").await;
    let period = json!({ "since": log[1]["created_at"], "until": log[2]["created_at"] });
    assert_eq!(sub.post("replay", period).await.expect(202)["replayed"], 2);
    sub.settles(4).await;
    assert_eq!(sorted(sink.numbers()), [1, 2, 2, 3, 3, 4]);
    says(run(rig.client(&["replay", &sub.id, "9", "--tenant", "a"]), b"").await.err, "there is no such delivery");
    says(run(rig.client(&["replay", &sub.id, "1"]), b"").await.err, "the tenant is `default`");
}

#[tokio::test]
async fn a_subscription_that_fails_often_but_not_always_is_in_trouble() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() % 11 > 2 || hit.number() > 227, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/shaky"), "retry": [], "ordered": true })).await;
    rig.amqp().await.publish(counted("a", 1..=229)).await;
    let seen = sub.settles(229).await;
    assert_eq!(
        (&seen["failed"], &seen["unreliable"], &seen["failing_since"]),
        (&json!(62), &json!(true), &Value::Null)
    );
    assert!((0.22..0.32).contains(&seen["failure_rate"].as_f64().unwrap()), "{seen}");
    let signed_in = rig
        .api
        .bare("POST", "/signin")
        .body(format!("token={}", tallyhook_tests::rig::ADMIN_TOKEN))
        .send()
        .await
        .unwrap();
    let cookie = signed_in.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap();
    let overview = Answer::of(rig.api.bare("GET", "/").header("cookie", cookie)).await.unwrap().text;
    assert!(overview.contains("shaky") && overview.contains("badge unreliable"), "{overview}");
}
