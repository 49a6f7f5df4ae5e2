//! Several events in one request.

use crate::prelude::*;

#[tokio::test]
async fn a_batch_is_bounded_by_count_bytes_and_wait() {
    let rig = Rig::new().split().await;
    let sink = Sink::ok();
    let subscribe = async |path, batch| rig.api.subscribe("a", json!({ "url": sink.url(path), "batch": batch })).await;
    let by_count = subscribe("/count", json!({ "max_events": 4, "max_wait": "1h" })).await;
    // Each payload has 7 bytes.
    let by_bytes = subscribe("/bytes", json!({ "max_bytes": 21, "max_wait": "1h" })).await;
    let by_wait = subscribe("/wait", json!({ "max_wait": "30m" })).await;
    rig.amqp().await.publish(counted("a", 1..=9)).await;
    by_count.reaches(json!({ "events_sent": 8, "pending": 1 })).await;
    by_bytes.settles(9).await;
    assert_eq!(by_wait.read().await["held"]["reason"], "batch");
    rig.advance(Span::hours(1));
    by_count.settles(9).await;
    by_wait.settles(9).await;

    let batches = |path| {
        let mut all: Vec<_> = sink.hits_on(path).iter().map(Hit::numbers).collect();
        all.sort();
        all
    };
    assert_eq!(batches("/count"), [vec![1, 2, 3, 4], vec![5, 6, 7, 8], vec![9]]);
    assert_eq!(batches("/bytes"), [[1, 2, 3], [4, 5, 6], [7, 8, 9]]);
    assert_eq!(batches("/wait"), [one_to(9)]);
    let hit = &sink.hits_on("/wait")[0];
    assert!(hit.verifies(&by_wait.secret) && hit.json()["type"] == "batch");
    assert_eq!(
        (&hit.json()["events"][8]["increment_id"], &hit.json()["events"][8]["data"]),
        (&json!(9), &json!({ "n": 9 }))
    );
}

#[tokio::test]
async fn a_batch_keeps_its_members_and_id_through_retries_and_a_replay_forms_a_new_one() {
    let rig = Rig::new().split().await;
    let sink = Sink::new(|_| Reply::status(500));
    let sub = rig
        .api
        .subscribe("a", json!({ "url": sink.url("/"), "retry": ["1h"], "ordered": true, "batch": { "max_events": 5 } }))
        .await;
    let amqp = rig.amqp().await;
    sub.act("pause").await;
    amqp.publish(counted("a", 1..=3)).await;
    sub.reaches(json!({ "pending": 3 })).await;
    sub.act("resume").await;
    sub.attempted(3, 1).await;
    amqp.publish(counted("a", 4..=5)).await;
    assert_eq!(sub.reaches(json!({ "pending": 5 })).await["held"]["reason"], "order");
    sink.behave(|_| Reply::status(200));
    rig.advance(Span::hours(2));
    sub.settles(5).await;
    assert_eq!(sub.post("replay", json!({ "to": 3 })).await.expect(202)["replayed"], 3);

    let hits = sink.wait(4).await;
    assert_eq!(
        hits.iter().map(Hit::numbers).collect::<Vec<_>>(),
        [vec![1, 2, 3], vec![1, 2, 3], vec![4, 5], vec![1, 2, 3]]
    );
    assert_eq!((hits[0].header("webhook-id"), &hits[0].body), (hits[1].header("webhook-id"), &hits[1].body));
    assert_ne!(hits[0].header("webhook-id"), hits[3].header("webhook-id"));
    assert_eq!(sub.attempted(2, 3).await["status"], "delivered");
}

#[tokio::test]
async fn a_dialect_that_cannot_batch_refuses_the_setting() {
    let rig = Rig::new().running(&["api"]).await;
    for dialect in ["custom", "shipstream", "quaderno", "rotageek", "sns", "tabs"] {
        let settings = json!({ "url": "http://127.0.0.1:1/", "dialect": dialect, "batch": {} });
        assert_eq!(rig.api.try_subscribe("a", settings).await.expect(422)["field"], "batch", "{dialect}");
    }
}

#[tokio::test]
async fn a_batch_of_replays_is_in_number_order_and_survives_becoming_ordered() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["1h"], "batch": {} })).await;
    rig.amqp().await.publish(counted("a", 1..=3)).await;
    sub.settles(3).await;
    let before = sink.count();
    sink.behave(|_| Reply::status(500));
    sub.act("pause").await;
    for number in [3, 1] {
        sub.post("replay", json!({ "from": number, "to": number })).await.expect(202);
        rig.advance(Span::seconds(1));
    }
    sub.act("resume").await;
    sub.attempted(1, 2).await;
    sub.patch(json!({ "ordered": true })).await.expect(200);
    sink.behave(|_| Reply::status(200));
    rig.advance(Span::hours(2));
    assert_eq!(sub.settles(3).await["events_sent"], 5);
    assert_eq!(sink.hits()[before..].iter().map(Hit::numbers).collect::<Vec<_>>(), [[1, 3], [1, 3]]);
}
