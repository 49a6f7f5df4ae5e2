//! Usage. The fault tests' ledger checks its totals too.

use crate::{prelude::*, rebuilding};
use tallyhook_core::{
    Event, TenantId,
    delivery::Statuses,
    usage::{Usage, day_of},
};
use tallyhook_store::{Disposition, NewReplay, Outcome, Selection, Task};
use tallyhook_tests::embedded::Embedded;

with_and_without_archive!(each_day_is_counted_with_replays_apart);

const COUNTS: [&str; 7] = ["events", "delivered", "failed", "attempts", "bytes", "replayed", "replay_attempts"];

/// The days that have any.
async fn used(rig: &Rig, path: &str) -> Vec<[u64; 7]> {
    let reply = rig.api.get(&format!("{path}/usage?since=2020-01-01")).await.expect(200);
    let days = reply["data"].as_array().unwrap().iter().map(|day| COUNTS.map(|name| day[name].as_u64().unwrap()));
    days.filter(|counts| *counts != [0; 7]).collect()
}

/// So that no test meets midnight.
fn advance_to_next_noon(rig: &Rig) {
    let day = Span::hours(24).0;
    rig.advance(Span(day - Timestamp::now().0 % day + day / 2));
}

async fn each_day_is_counted_with_replays_apart(rig: Rig) {
    let rig = rig.with("archive_retention", "2400h").serve().await;
    advance_to_next_noon(&rig);
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() != 2, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["10ms"], "topics": ["x"] })).await;
    let kept = rig.api.subscribe("b", json!({})).await;
    let event = |tenant, kind, id| Outgoing::new(kind, "12345").tenant(tenant).id(id);
    let events = [("a", "y", "unmatched"), ("a", "x", "1"), ("a", "x", "1"), ("a", "x", "2"), ("b", "x", "1")];
    rig.amqp().await.publish(events.map(|(tenant, kind, id)| event(tenant, kind, id))).await;
    sub.settles(2).await;
    kept.settles(1).await;

    rig.advance(Span::hours(24));
    sub.post("replay", json!({})).await.expect(202);
    sub.settles(2).await;
    sub.delete().await;
    let of_a = [[3, 1, 1, 3, 5, 0, 0], [0, 0, 0, 0, 0, 1, 3]];
    assert_eq!(used(&rig, "/v1/tenants/a").await, of_a);
    says(run(rig.client(&["usage", "--tenant", "a"]), b"").await.out, "DELIVERED");
    assert_eq!(rig.api.get("/v1/usage").await.expect(200)["data"].as_array().unwrap().len(), 30);

    rig.api.call("DELETE", "/v1/tenants/b", Value::Null).await.expect(204);
    assert_eq!(used(&rig, "/v1/tenants/b").await.len(), 0);
    assert_eq!(used(&rig, "/v1").await, [[4, 2, 1, 3, 10, 0, 0], of_a[1]]);
    rig.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    rig.advance(Span::hours(400 * 24));
    assert_eq!(used(&rig, "/v1").await, of_a[1..]);
}

#[tokio::test]
async fn it_moves_to_a_new_archive_and_outlasts_redis() {
    let mut redis = OwnRedis::volatile("");
    let mut rig = rebuilding::on(&redis).with("archive_url", "").serve().await;
    advance_to_next_noon(&rig);
    let sub = rig.api.subscribe("a", json!({})).await;
    for tenant in ["a", "b"] {
        let own = rig.api.subscribe(tenant, json!({})).await;
        rig.api.publish(tenant, "x", "1").await;
        own.settles(1).await;
    }
    rig.api.call("DELETE", "/v1/tenants/b", Value::Null).await.expect(204);
    rebuilding::attach_archive(&mut rig).await;
    redis.replace(None);
    rebuilding::recovers(&mut rig, &sub).await;
    advance_to_next_noon(&rig);
    assert_eq!(used(&rig, "/v1/tenants/a").await, [[1, 2, 0, 0, 2, 0, 0]]);
    assert_eq!(used(&rig, "/v1").await, [[2, 3, 0, 0, 3, 0, 0]]);
}

/// Moves the clock on, and ends a request that way. Returns the next one.
async fn settle(product: &mut Embedded, task: &Task, disposition: Disposition, after: Span) -> Option<Task> {
    product.advance(after);
    product.poll(vec![Outcome { disposition, ..Outcome::unsent(task) }]).await.tasks.pop()
}

/// A copy takes deliveries as they are then, and stops short of the entries that count them.
#[tokio::test]
async fn a_rebuild_counts_what_was_copied_ahead_of_its_count_and_nothing_that_goes_again() {
    for gap in [Span(0), Span(1)] {
        let mut product = Embedded::open(Rig::new(), Some(&POSTGRES), 1 << 20, Timestamp::now()).await;
        let sub = product.subscribe(&TenantId::default(), Embedded::default_spec()).await;
        let event = |id: &str| Event { id: id.into(), payload: "1".into(), ..Event::default() };
        product.offer_all(&[event("1"), event("2")], &[sub.location.sid]).await;
        let numbered = product.store.standing(0).seen.serial;
        let tasks = product.poll(Vec::new()).await.tasks;
        let again = settle(&mut product, &tasks[0], Disposition::Retry, gap).await.unwrap();
        settle(&mut product, &again, Disposition::Delivered, gap).await;
        settle(&mut product, &tasks[1], Disposition::Exhausted, gap).await;

        // The archive never hears of these two, so they would be numbered and sent again.
        product.advance(Span(1));
        product.offer_all(&[event("3"), event("4")], &[sub.location.sid]).await;
        let tasks = product.poll(Vec::new()).await.tasks;
        settle(&mut product, &tasks[0], Disposition::Delivered, gap).await;
        settle(&mut product, &tasks[1], Disposition::Exhausted, gap).await;
        product.archive_through(numbered).await;

        let archive = product.history.archive().unwrap();
        for _ in 0..2 {
            archive.count_uncounted(0).await.unwrap();
        }
        let mut used = Usage::default();
        for (_, of_day) in archive.usage(None, 0..=day_of(product.now)).await.unwrap() {
            used += of_day;
        }
        let expected = Usage { events: 2, delivered: 1, failed: 1, attempts: 5, bytes: 1, ..Usage::default() };
        assert_eq!(used, expected, "with {gap} between outcomes");
        let counters = POSTGRES.sql(&product.rig.namespace, "SELECT (last, sent, failed) FROM progress").await;
        assert_eq!(counters, ["(2,1,1)"], "with {gap} between outcomes");
    }
}

#[tokio::test]
async fn a_replay_that_is_pending_at_a_loss_of_redis_stays_a_replay() {
    let mut redis = OwnRedis::volatile("");
    let mut rig = rebuilding::on(&redis).serve().await;
    advance_to_next_noon(&rig);
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() != 2 || hit.attempt > 1, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": [] })).await;
    for _ in 0..2 {
        rig.api.publish("a", "x", "1").await;
    }
    sub.settles(2).await;
    rig.is_copied().await;
    sub.post("pause", json!({})).await.expect(200);
    sub.post("replay", json!({})).await.expect(202);
    rig.api.publish("a", "x", "1").await;
    until("all to be pending", async || sub.read().await["pending"] == 3).await;
    rig.is_copied().await;

    redis.replace(None);
    rebuilding::recovers(&mut rig, &sub).await;
    advance_to_next_noon(&rig);
    sub.post("resume", json!({})).await.expect(200);
    sub.settles(3).await;
    assert_eq!(used(&rig, "/v1/tenants/a").await, [[3, 2, 1, 3, 2, 2, 2]]);
}

/// Its rows cannot tell: the first has no settled one, and the second has an attempt that a replay brought forward.
#[tokio::test]
async fn the_archive_knows_which_pending_deliveries_are_replays() {
    let mut product = Embedded::open(Rig::new(), Some(&POSTGRES), 1 << 20, Timestamp::now()).await;
    let sub = product.subscribe(&TenantId::default(), Embedded::default_spec()).await;
    let event = |id: &str| Event { id: id.into(), payload: "1".into(), ..Event::default() };
    product.offer_all(&[event("1"), event("2")], &[sub.location.sid]).await;
    let tasks = product.poll(Vec::new()).await.tasks;
    let later = |task| Outcome { disposition: Disposition::Retry, delay: Span::hours(1), ..Outcome::unsent(task) };
    product.poll(vec![later(&tasks[1])]).await;
    settle(&mut product, &tasks[0], Disposition::Exhausted, Span(1)).await;

    let selection = Selection { statuses: Statuses::Any, from: 1, to: 2 };
    let replay = NewReplay { token: "again", selection, kind: None, count: 2, resumes: false };
    product.store.add_replay(sub.location, replay).await.unwrap();
    product.history.work(sub.location, Some("again")).await.unwrap();
    let tasks = product.poll(Vec::new()).await.tasks;
    assert_eq!(tasks.len(), 2);
    product.poll(tasks.iter().map(later).collect()).await;
    product.archive().await;
    let rows = "SELECT (number, status, is_replay) FROM deliveries ORDER BY number";
    assert_eq!(POSTGRES.sql(&product.rig.namespace, rows).await, ["(1,pending,t)", "(2,pending,f)"]);
}
