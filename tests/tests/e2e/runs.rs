//! Scripts work on runs of events and of outcomes. How those happen to be grouped must change nothing.

use crate::prelude::*;
use tallyhook_core::{
    Event, TenantId,
    delivery::{Status, Statuses},
    subscription::Spec,
};
use tallyhook_store::{Action, Admission, Location, NewReplay, Offer, Query, SUBSCRIPTIONS_AT_ONCE, Selection, Stored};
use tallyhook_tests::embedded::Embedded;

/// Seven of these events' deliveries reach it.
const CAP: u64 = 8000;

fn tenant() -> TenantId {
    TenantId::parse("a").unwrap()
}

fn event(id: u64, filler: &str) -> Event {
    let payload = json!(filler.repeat(1000)).to_string();
    Event { tenant: tenant(), id: id.to_string(), kind: "x".into(), payload, ..Event::default() }
}

async fn log(product: &Embedded, sub: &Stored) -> Vec<(String, Status)> {
    let page = product.store.page(sub, &Query::default()).await.unwrap().unwrap();
    page.entries.iter().map(|entry| (entry.event.id.to_string(), entry.status)).collect()
}

#[tokio::test]
async fn a_cap_falls_on_the_same_event_however_they_are_grouped() {
    for together in [1, 3, 12] {
        let product = Embedded::open(Rig::new(), None, CAP, Timestamp::now()).await;
        let paused = product.subscribe(&tenant(), Embedded::default_spec()).await;
        let feed = product.subscribe(&tenant(), Spec { url: String::new(), ..Embedded::default_spec() }).await;
        product.store.control(&tenant(), &paused.subscription.id, Action::Pause).await.unwrap();
        for events in Vec::from_iter((1..=12).map(|id| event(id, "x"))).chunks(together) {
            let admissions = product.offer_all(events, &[paused.location.sid, feed.location.sid]).await;
            assert_eq!(admissions, vec![Admission::Accepted; together]);
        }
        let expected = |status: fn(u64) -> Status| Vec::from_iter((1..=12).map(|id| (id.to_string(), status(id))));
        let up_to_the_cap = |id| if id <= 7 { Status::Pending } else { Status::Skipped };
        assert_eq!(log(&product, &paused).await, expected(up_to_the_cap), "{together} together");
        assert_eq!(log(&product, &feed).await, expected(|_| Status::Delivered), "{together} together");
    }
}

#[tokio::test]
async fn repeats_among_new_events_take_no_number() {
    use Admission::{Accepted, IdReused, Repeated};
    let product = Embedded::open(Rig::new(), None, 100 * CAP, Timestamp::now()).await;
    let sub = product.subscribe(&tenant(), Embedded::default_spec()).await;
    let sids = [sub.location.sid];
    product.offer(&event(1, "x"), &sids).await;
    let events = [(2, "x"), (3, "x"), (2, "x"), (4, "x"), (1, "x"), (3, "y"), (5, "x"), (5, "x")];
    let admissions = product.offer_all(&events.map(|(id, filler)| event(id, filler)), &sids).await;
    assert_eq!(admissions, [Accepted, Accepted, Repeated, Accepted, Repeated, IdReused, Accepted, Repeated]);
    assert_eq!(log(&product, &sub).await, Vec::from_iter((1..=5).map(|id| (id.to_string(), Status::Pending))));
}

#[tokio::test]
async fn an_id_that_outlived_its_event_is_found_among_new_ones() {
    let product = Embedded::open(Rig::new(), None, CAP, Timestamp::now()).await;
    // With no such tenant, only the id is kept.
    product.offer(&event(2, "x"), &[]).await;
    let sub = product.subscribe(&tenant(), Embedded::default_spec()).await;
    let admissions = product.offer_all(&[1, 2, 3].map(|id| event(id, "x")), &[sub.location.sid]).await;
    assert_eq!(admissions, [Admission::Accepted, Admission::Repeated, Admission::Accepted]);
}

/// No table has the ids that Tallyhook chose itself.
#[tokio::test]
async fn a_run_that_is_offered_again_after_a_lost_reply_is_numbered_once() {
    let product = Embedded::open(Rig::new(), None, CAP, Timestamp::now()).await;
    let sub = product.subscribe(&tenant(), Embedded::default_spec()).await;
    let sids = [sub.location.sid];
    let events = [1, 2, 3].map(|id| event(id, "x"));
    let offers = events.each_ref().map(|event| Offer::aimed(event, &sids));
    product.store.accept(&offers[..2], None, None).await;
    let admissions = product.store.accept(&offers, None, None).await.admissions;
    assert_eq!(admissions, [Admission::Repeated, Admission::Repeated, Admission::Accepted].map(Ok));
    assert_eq!(product.read(&sub).await.state.last, 3);
}

#[tokio::test]
async fn a_wide_event_is_leased_a_few_subscriptions_at_a_time() {
    let product = Embedded::open(Rig::new(), None, CAP, Timestamp::now()).await;
    let mut sids = Vec::new();
    for _ in 0..SUBSCRIPTIONS_AT_ONCE + 5 {
        sids.push(product.subscribe(&tenant(), Embedded::default_spec()).await.location.sid);
    }
    product.offer(&event(1, "x"), &sids).await;
    for expected in [(SUBSCRIPTIONS_AT_ONCE, true), (5, false)] {
        let claim = product.poll(Vec::new()).await;
        assert_eq!((claim.tasks.len(), claim.more), expected);
    }
}

/// Makes a tenant with so many events pending.
async fn join(product: &Embedded, name: String, count: u64, kilobytes: usize) -> Location {
    let tenant = TenantId::parse(&name).unwrap();
    let sub = product.subscribe(&tenant, Embedded::default_spec()).await;
    let events = (0..count).map(|id| Event { tenant: tenant.clone(), ..event(id, &"x".repeat(kilobytes)) });
    product.offer_all(&Vec::from_iter(events), &[sub.location.sid]).await;
    sub.location
}

/// They could use up its turns, its requests or its bytes.
#[tokio::test]
async fn small_tenants_leave_some_of_a_poll_to_a_busy_one() {
    for (events_each, filler) in [(1, 1), (4, 1), (4, 50)] {
        let product = Embedded::open(Rig::new(), None, 1000 * CAP, Timestamp::now()).await;
        let busy = join(&product, "busy".into(), 17, filler).await;
        for index in 0..30 {
            join(&product, format!("small {index}"), events_each, filler).await;
        }
        let places = Vec::from_iter(product.poll(Vec::new()).await.tasks.iter().map(|task| task.version.location));
        assert!(places[0] != busy && places.contains(&busy), "{events_each} of {filler} KB each");
    }
}

/// Under `serve`, a first attempt is written from the producer's copy of the event, and a retry from Redis's.
#[tokio::test]
async fn a_retry_has_the_same_body_as_a_first_attempt_that_was_leased_with_its_number() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.attempt > 1, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["10ms"] })).await;
    let published_at = |seconds| {
        Outgoing::new("x", json!("é".repeat(500)).to_string())
            .tenant("a")
            .with(|properties| properties.with_timestamp(seconds))
    };
    let future = Timestamp::now().0 / 1000 + 3600;
    rig.amqp().await.publish([counted("a", [1]).remove(0), published_at(1_700_000_000), published_at(future)]).await;
    sub.settles(3).await;
    for number in 1..=3 {
        let bodies = sink.hits().into_iter().filter(|hit| hit.number() == number).map(|hit| hit.text().to_owned());
        let [first, second] = &Vec::from_iter(bodies)[..] else { panic!("{number} did not go twice") };
        assert_eq!(first, second);
    }
}

#[tokio::test]
async fn a_deliverer_with_one_free_slot_still_gives_a_busy_tenant_turns() {
    let product = Embedded::open(Rig::new(), None, 1000 * CAP, Timestamp::now()).await;
    let busy = join(&product, "busy".into(), 100, 1).await;
    for index in 0..100 {
        join(&product, format!("small {index}"), 1, 1).await;
    }
    let mut busy_turns = 0;
    for _ in 0..100 {
        let claim = product.poll_for(1, Vec::new()).await;
        busy_turns += claim.tasks.iter().filter(|task| task.version.location == busy).count();
    }
    assert!((1..60).contains(&busy_turns), "{busy_turns}");
}

#[tokio::test]
async fn a_replay_that_takes_more_than_it_counted_stays_pending_until_its_last_step() {
    let product = Embedded::open(Rig::new(), None, CAP, Timestamp::now()).await;
    let sub = product.subscribe(&tenant(), Embedded::default_spec()).await;
    product.store.control(&tenant(), &sub.subscription.id, Action::Pause).await.unwrap();
    for id in 1..=20 {
        let payload = format!("\"{}\"", "x".repeat(1000));
        let event = Event { tenant: tenant(), id: id.to_string(), payload, ..Event::default() };
        product.offer(&event, &[sub.location.sid]).await;
    }
    let selection = Selection { statuses: Statuses::Any, from: 1, to: 20 };
    let replay = NewReplay { token: "again", selection, kind: None, count: 1, resumes: false };
    product.store.add_replay(sub.location, replay).await.unwrap();
    product.history.work(sub.location, None).await.unwrap();
    assert_eq!(product.read(&sub).await.state.replay_left, Some(1));
}
