//! With memory tight, whatever a tenant stores is charged to it, and the others keep their intake and their history.

use crate::{prelude::*, tight::Tight};

#[tokio::test]
async fn attempts_are_charged_and_their_responses_give_way_first() {
    let tight = Tight::start(&[]).await;
    let sub = tight
        .subscribe("loud", "/500", json!({ "retry": ["10ms", "10ms", "10ms", "10ms", "10ms", "10ms", "1h"] }))
        .await;
    tight.rig.amqp().await.publish(counted("loud", 1..=3500)).await;
    for round in 1..=7 {
        until("an attempt at each", async || tight.rig.metric("attempts_total").await >= f64::from(round * 3500 + 3))
            .await;
    }
    sub.reaches(json!({ "pending": 3500, "in_flight": 0 })).await;
    let attempts = sub.get("/deliveries/3500").await.expect(200)["attempts"].clone();
    assert_eq!(attempts.as_array().unwrap().last().unwrap()["error"], "answered 500 Internal Server Error");
    tight.spares_the_quiet_one().await;
}

#[tokio::test]
async fn slow_subscriptions_that_succeed_still_count_against_their_tenant() {
    let tight = Tight::start(&[]).await;
    let mut subs = Vec::new();
    for kind in ["a", "b", "c", "d", "e"] {
        subs.push(tight.subscribe("loud", "/", json!({ "rate_limit": 1, "topics": [kind] })).await);
    }
    let own_healthy = tight.subscribe("loud", "/", json!({ "topics": ["count"] })).await;
    let amqp = tight.rig.amqp().await;
    for (first, kind) in (1..).step_by(400).zip(["a", "b", "c", "d", "e"]) {
        amqp.publish(sized("loud", kind, 10_000, first..first + 400)).await;
    }
    amqp.publish(counted("loud", 5001..=5020)).await;
    assert_eq!(own_healthy.settles(20).await["events_sent"], 20);
    assert!(!subs[4].numbers("status=skipped").await.is_empty());
    tight.spares_the_quiet_one().await;
}

#[tokio::test]
async fn the_backlogs_of_many_tenants_leave_room() {
    let tight = Tight::start(&[]).await;
    let amqp = tight.rig.amqp().await;
    for n in 0..15 {
        let tenant = format!("loud{n}");
        let path = ["/503", "/hang", "/"][n % 3];
        let sub = tight.subscribe(&tenant, path, json!({ "timeout": "5m" })).await;
        if path == "/" {
            sub.act("pause").await;
        }
        amqp.publish(sized(&tenant, "x", 10_000, 1..=400)).await;
        sub.reaches(json!({ "increment_id": 400 })).await;
    }
    tight.spares_the_quiet_one().await;
}

#[tokio::test]
async fn nothing_is_skipped_for_want_of_a_deliverer() {
    let mut tight = Tight::start(&[]).await;
    let mut subs = Vec::new();
    tight.rig.stop("serve", Signal::TERM).await;
    tight.rig = tight.rig.running(&["api", "producer", "scheduler"]).await;
    for n in 0..8 {
        subs.push(tight.subscribe(&format!("t{n}"), "/", json!({})).await);
        tight.rig.amqp().await.publish(sized(&format!("t{n}"), "x", 10_000, 1..=300)).await;
    }
    until("intake to stop", async || tight.rig.metric("intake_stopped").await == 1.0).await;
    tight.rig.start("deliverer").await;
    for sub in subs {
        assert_eq!(sub.settles(300).await["events_sent"], 300);
    }
}

#[tokio::test]
async fn whoever_holds_most_is_trimmed_and_its_feed_serves_what_is_held() {
    let tight = Tight::start(&[]).await;
    let sub = tight.subscribe("loud", "/503", json!({})).await;
    tight.rig.amqp().await.publish(sized("loud", "x", 10_000, 1..=2500)).await;
    sub.reaches(json!({ "increment_id": 2500, "pending": 409 })).await;
    tight.spares_the_quiet_one().await;

    let mut position = 0;
    let hole_ends = loop {
        let answer = sub.get(&format!("/events?after={position}&limit=150")).await;
        if answer.status == 410 {
            break answer.json["oldest"].as_u64().unwrap();
        }
        position += answer.expect(200)["data"].as_array().unwrap().len();
    };
    assert_eq!(position, 409, "all that is still coming is served");
    assert!(hole_ends > 410 && sub.numbers("after=409").await[0] >= hole_ends);
}

#[tokio::test]
async fn what_was_delivered_goes_before_what_was_not() {
    let tight = Tight::start(&[("memory_budget", "6MiB")]).await;
    let sub = tight.subscribe("loud", "/odd", json!({ "retry": [], "topics": ["x"] })).await;
    let amqp = tight.rig.amqp().await;
    for first in (1..1000).step_by(50) {
        amqp.publish(sized("loud", "x", 10_000, first..first + 50)).await;
        sub.settles(first + 49).await;
    }
    assert_eq!(sub.numbers("before=21").await, (1..20).step_by(2).collect::<Vec<_>>());
    // A tenant that exists has such events kept, and they give way before its deliveries do.
    amqp.publish(counted("loud", 2001..=8000)).await;
    tight.rig.metric_reaches("events_unmatched_total", 6000.0).await;
    assert_eq!(sub.numbers("before=21").await, (1..20).step_by(2).collect::<Vec<_>>());
    tight.spares_the_quiet_one().await;
}

#[tokio::test]
async fn a_replay_goes_in_steps_survives_a_kill_and_never_displaces_live_events() {
    let mut rig = Rig::new().with("subscription_backlog", "1MiB").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    let amqp = rig.amqp().await;
    for first in (1..300).step_by(50) {
        amqp.publish(sized("a", "x", 10_000, first..first + 50)).await;
        sub.settles(first + 49).await;
    }
    sub.act("pause").await;
    assert_eq!(sub.post("replay", json!({})).await.expect(202)["replayed"], 300);
    amqp.publish(sized("a", "x", 10_000, 301..=320)).await;
    let during = sub.reaches(json!({ "increment_id": 320, "pending": 320 })).await;
    assert!((200..300).contains(&during["replay"]["remaining"].as_u64().unwrap()), "{during}");

    rig.restart("serve", Signal::KILL).await;
    sub.act("resume").await;
    assert_eq!(sub.settles(320).await["replay"], Value::Null);
    assert_eq!(sink.numbers()[300..], one_to(320));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn quiet_tenants_withstand_every_hostile_habit_at_once() {
    let (audit, _) = tallyhook_tests::siege::withstand(1, Duration::from_secs(3)).await;
    assert!(audit.violations.is_empty() && audit.deliveries > 0, "{audit:#?}");
}

#[tokio::test]
async fn one_tenant_that_passes_its_cap_for_want_of_a_deliverer_waits() {
    let mut tight = Tight::start(&[]).await;
    tight.rig.stop("serve", Signal::TERM).await;
    tight.rig = tight.rig.running(&["api", "producer", "scheduler"]).await;
    let sub = tight.subscribe("loud", "/", json!({})).await;
    tight.rig.amqp().await.publish(sized("loud", "x", 10_000, 1..=600)).await;
    sub.reaches(json!({ "pending": 409 })).await;
    // By now a subscription that had a deliverer would count as lagging.
    tight.rig.advance(Span::seconds(30));
    until("the wait to show", async || tight.rig.metric("oldest_due_seconds").await >= 30.0).await;
    tight.rig.start("deliverer").await;
    assert_eq!(sub.settles(600).await["events_sent"], 600);
}

#[tokio::test]
async fn a_budget_that_is_mostly_redis_itself_is_still_shared() {
    let tight = Tight::start(&[("memory_budget", "4MiB")]).await;
    let sub = tight.subscribe("loud", "/", json!({})).await;
    sub.act("pause").await;
    let amqp = tight.rig.amqp().await;
    amqp.publish(sized("loud", "x", 10_000, 1..=600)).await;
    amqp.publish(counted("quiet", 4..=6)).await;
    assert_eq!(tight.quiet.settles(6).await["events_sent"], 5);
    sub.reaches(json!({ "increment_id": 600 })).await;
    assert!(!tight.rig.logs().contains("intake has stopped"), "{}", tight.rig.logs());
}
