//! The receiver library against the running product.

use crate::prelude::*;
use std::sync::{Arc, Mutex};
use tallyhook_receiver::{Feed, FeedError, Options, Receiver, Verifier};
use tallyhook_tests::{Sub, servers::build_folder};

fn receiver(sub: &Sub, position: u64) -> Receiver {
    let options = Options {
        patience: Duration::from_millis(50),
        tail_check: Duration::from_millis(300),
        buffer_bytes: 20_000,
        ..Options::default()
    };
    Receiver::new(
        Verifier::new(&sub.secret).unwrap(),
        Feed::new(sub.feed_url(), &sub.feed_token).unwrap(),
        position,
        options,
    )
}

#[tokio::test]
async fn a_receiver_that_refuses_restarts_and_misses_the_tail_ends_with_everything_once_and_in_order() {
    let rig = Rig::new().split().await;
    let current: Arc<Mutex<Option<Receiver>>> = Arc::default();
    let door = current.clone();
    let sink = Sink::new(move |hit| {
        let wanted = hit.number() % 5 != 3 && hit.number() <= 1490;
        let taken = door
            .lock()
            .unwrap()
            .as_ref()
            .filter(|_| wanted)
            .map(|receiver| receiver.accept(&hit.headers, &hit.body).unwrap());
        Reply::ok_or(taken.is_some(), 500)
    });
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": [] })).await;
    let amqp = rig.amqp().await;
    let mut stored = Vec::new();
    let mut from_feed = 0;
    // Each life but the last ends with events that were acknowledged and not yet dealt with.
    for (published, stop_at) in [(1..=500, 450), (501..=1000, 930), (1001..=1500, 1500)] {
        let receiver = receiver(&sub, stored.len() as u64);
        *current.lock().unwrap() = Some(receiver.clone());
        amqp.publish(counted("a", published)).await;
        while stored.len() < stop_at {
            let event = tokio::time::timeout(tallyhook_tests::PATIENCE, receiver.next()).await.unwrap().unwrap();
            assert_eq!(event.data.get(), format!(r#"{{"n":{}}}"#, event.increment_id));
            from_feed += usize::from(event.from_feed);
            stored.push(event.increment_id);
        }
        *current.lock().unwrap() = None;
    }
    assert_eq!(stored, one_to(1500));
    sub.settles(1500).await;
    assert!(from_feed >= 300 && sub.numbers("status=failed").await.len() >= 300);
}

#[tokio::test]
async fn expired_history_is_an_error_that_the_application_must_step_over() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "options": { "key": "ed25519" } })).await;
    rig.api.publish("a", "x", "1").await;
    sub.settles(1).await;
    rig.advance(Span::hours(73));
    until("history to expire", async || sub.get("/events").await.status == 410).await;
    rig.api.publish("a", "x", "2").await;

    let verifier = Verifier::new(sub.get("/secret").await.json["public_key"].as_str().unwrap()).unwrap();
    let hit = &sink.wait(2).await[1];
    assert!(verifier.verify(&hit.headers, &hit.body).is_ok() && verifier.verify(&hit.headers, b"{}").is_err());
    let receiver = Receiver::new(verifier, Feed::new(sub.feed_url(), &sub.feed_token).unwrap(), 0, Options::default());
    assert!(matches!(receiver.next().await, Err(FeedError::Expired { oldest: 2 })));
    receiver.skip_to(2);
    assert_eq!(receiver.next().await.unwrap().increment_id, 2);
}

#[tokio::test]
async fn the_example_catches_up_after_it_was_killed() {
    let rig = Rig::new().serve().await;
    let address = format!("127.0.0.1:{}", new_port());
    let sub = rig.api.subscribe("a", json!({ "url": format!("http://{address}/"), "retry": [], "batch": {} })).await;
    let amqp = rig.amqp().await;
    let file = rig.folder.join("events.txt");
    let written = || {
        std::fs::read_to_string(&file)
            .unwrap_or_default()
            .lines()
            .map(|line| line.split(' ').next().unwrap().parse().unwrap())
            .collect::<Vec<u64>>()
    };
    for last in [20, 40] {
        amqp.publish(counted("a", last - 19..=last - 10)).await;
        sub.settles(last - 10).await;
        let mut example = std::process::Command::new(build_folder().join("examples/axum"));
        example.arg(&address).arg(&file).envs([
            ("SECRET", &sub.secret),
            ("FEED_URL", &sub.feed_url()),
            ("FEED_TOKEN", &sub.feed_token),
        ]);
        let _killed_when_dropped = rig.spawn(example);
        until("it to catch up", async || written().len() as u64 == last - 10).await;
        amqp.publish(counted("a", last - 9..=last)).await;
        until("it to keep up", async || written().len() as u64 == last).await;
    }
    assert_eq!(written(), one_to(40));
}
