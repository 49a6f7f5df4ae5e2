//! Uses every item that has been released, with its type, so that the tests do not compile if one changes.

use crate::*;
use http::HeaderMap;
use std::{
    error::Error,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

type Numbers = RangeInclusive<u64>;

fn shared<T: Clone + Send + Sync>(value: T) -> T {
    value
}

fn error(error: impl Error + Send + Sync + 'static) -> String {
    error.to_string()
}

#[tokio::test]
async fn events_and_the_verifier() {
    let events: Result<Vec<Event>, serde_json::Error> =
        Event::parse(br#"{"id":"i","type":"t","timestamp":"w","increment_id":1,"data":2}"#);
    let Event { id, kind, timestamp, increment_id, data, from_feed, .. } = shared(events.unwrap().remove(0));
    let fields: (String, String, String, u64, Box<serde_json::value::RawValue>, bool) =
        (id, kind, timestamp, increment_id, data, from_feed);
    assert_eq!(format!("{fields:?}"), r#"("i", "t", "w", 1, RawValue(2), false)"#);

    let verifier: Result<Verifier, BadSecret> = Verifier::new("whsec_AAAA");
    let verifier = shared(verifier.unwrap().with_tolerance(Duration::ZERO));
    assert_eq!(verifier.verify(&HeaderMap::new(), b""), Err(Refusal::Header("webhook-id")));
    let refusals = [Refusal::Time, Refusal::Signature, Refusal::Body].map(error);
    assert!(!refusals.contains(&error(BadSecret)));

    let feed: Result<Feed, FeedError> = Feed::new("no URL", String::new());
    let feed = shared(feed.unwrap_or_else(|_| Feed::with_client(reqwest::Client::new(), "no URL", "")));
    let page =
        feed.after(0).await.map(|Page { data, head, oldest, .. }| -> (Vec<Event>, u64, u64) { (data, head, oldest) });
    assert!(matches!(page, Err(FeedError::Unreachable(reqwest::Error { .. }))));
    let failures = [FeedError::Expired { oldest: 1u64 }, FeedError::Refused { status: 1u16, detail: String::new() }];
    assert!(failures.map(error).iter().all(|text| text.contains('1')));

    // Every field is named, since a program may build the options this way.
    let zero = Duration::ZERO;
    let options =
        Options { patience: zero, first_check: zero, tail_check: zero, buffer_bytes: Options::default().buffer_bytes };
    let receiver = shared(Receiver::new(verifier, feed, 0, shared(options)));
    let arrivals: Result<Vec<(u64, Arrival)>, Refusal> = receiver.accept(&HeaderMap::new(), b"");
    receiver.skip_to(1);
    let next: Result<Event, FeedError> = receiver.next().await;
    let missing: Option<Numbers> = receiver.missing();
    assert!(arrivals.is_err() && next.is_err() && missing.is_none());
}

#[test]
fn the_tracker() {
    let mut tracker = Tracker::<char>::new(0u64, 1000usize);
    let now = Instant::now();
    // A program may match these two and no other.
    let is_new = match tracker.offer(2u64, 'b', 1usize, now) {
        Arrival::New => true,
        Arrival::Repeat => false,
    };
    tracker.learn_head(3u64, now);
    let gap: (Option<(Numbers, Instant)>, Option<Numbers>) = (tracker.missing(), tracker.gap(Duration::ZERO, now));
    assert_eq!((is_new, gap), (true, (Some((1..=1, now)), Some(1..=1))));
    tracker.skip_to(2u64, now);
    let state: (Option<char>, u64, u64, usize) =
        (tracker.pop(now), tracker.position(), tracker.head(), tracker.held_bytes());
    assert_eq!(state, (Some('b'), 2, 3, 0));
}
