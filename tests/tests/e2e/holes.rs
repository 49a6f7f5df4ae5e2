//! Where it cannot be proved which numbers were given, they are skipped, and the hole is declared.

use crate::{
    prelude::*,
    rebuilding::{named, on, recovers},
};
use tallyhook_receiver::{Feed, FeedError, Options, Receiver, Step, Verifier};
use tallyhook_tests::{amqp::header_text, proxy::Proxy};

fn receiver(sub: &Sub, position: u64) -> Receiver {
    let feed = Feed::new(sub.feed_url(), &sub.feed_token).unwrap();
    Receiver::new(Verifier::new(&sub.secret).unwrap(), feed, position, Options::default())
}

/// The first number after the hole that follows `position`.
async fn after_hole(sub: &Sub, position: u64) -> u64 {
    let problem = sub.get(&format!("/events?after={position}")).await.expect(410);
    assert_eq!(problem["reason"], "redis_lost");
    says(sub.get(&format!("/deliveries/{}", position + 1)).await.expect(404), "in a hole");
    problem["oldest"].as_u64().unwrap()
}

#[tokio::test]
async fn without_an_archive_an_older_redis_goes_on_past_a_hole_that_receivers_are_told_of() {
    for are_all_killed in [false, true] {
        let mut redis = OwnRedis::volatile("");
        let sink = Sink::ok();
        let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).serve().await;
        let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
        rig.api.subscribe("_system", json!({ "url": sink.url("/system") })).await;
        let amqp = rig.amqp().await;
        amqp.publish(counted("a", 1..=5)).await;
        sub.settles(5).await;
        let backup = redis.back_up();
        amqp.publish(counted("a", 6..=10)).await;
        sub.settles(10).await;
        if are_all_killed {
            rig.kill_all();
            rig.launch("serve");
        }
        redis.replace(Some(&backup));
        recovers(&mut rig, &sub).await;
        let oldest = after_hole(&sub, 5).await;
        assert!((11..10_000).contains(&oldest) && after_hole(&sub, 10).await == oldest, "{oldest}");
        // An event that was lost in the hole may be published again.
        amqp.publish(counted("a", [7, 11])).await;
        until("new events", async || named(&sink, "/").values().any(|id| id == "11")).await;
        let is_reported = |hit: &Hit| hit.json()["type"] == "subscription.hole" && hit.text().contains(&sub.id);
        until("the report", async || sink.hits_on("/system").iter().any(is_reported)).await;

        assert!(
            matches!(receiver(&sub, 10).next().await, Err(FeedError::Expired { oldest: found }) if found == oldest)
        );
        let stepping = receiver(&sub, 10);
        let Ok(Step::Hole(hole)) = stepping.next_or_hole().await else { panic!("no hole") };
        assert_eq!((hole.numbers, hole.reason.as_str()), (11..=oldest - 1, "redis_lost"));
        assert!(matches!(stepping.next_or_hole().await, Ok(Step::Event(event)) if event.increment_id == oldest));
        assert!(matches!(receiver(&sub, 99_999).next_or_hole().await, Err(FeedError::Behind { position: 99_999, .. })));
        for (after, words) in
            [("10", "hole: the sender has skipped #11 to"), ("99999", "below this listener's position")]
        {
            let port = new_port().to_string();
            let listen = ["listen", "--tenant", "a", "--subscription", &sub.id, "--port", &port, "--after", after];
            let listener = rig.spawn(rig.client(&listen));
            until(words, async || std::fs::read_to_string(&listener.log).unwrap().contains(words)).await;
        }
    }
}

#[tokio::test]
async fn nothing_is_skipped_after_a_clean_stop_or_when_a_redis_that_syncs_restarts() {
    for syncs in [true, false] {
        let mut redis = if syncs { OwnRedis::start("") } else { OwnRedis::volatile("") };
        let sink = Sink::ok();
        let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).serve().await;
        let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
        let amqp = rig.amqp().await;
        amqp.publish(counted("a", 1..=5)).await;
        sub.settles(5).await;
        rig.stop("serve", if syncs { Signal::KILL } else { Signal::TERM }).await;
        let backup = (!syncs).then(|| redis.back_up());
        redis.replace(backup.as_deref());
        rig.start("serve").await;
        amqp.publish(counted("a", 6..=10)).await;
        sub.settles(10).await;
        assert_eq!(rig.logs().contains("LOSES CONFIRMED EVENTS"), !syncs);
    }
}

#[tokio::test]
async fn a_loss_with_the_producer_or_while_the_archive_is_away_leaves_a_hole_and_reuses_no_number() {
    for is_archive_away in [false, true] {
        let mut redis = OwnRedis::volatile("");
        let proxy = Proxy::to(POSTGRES.setup.port).await;
        let sink = Sink::ok();
        let mut rig = on(&redis).with("archive_url", &POSTGRES.url_at(proxy.port)).serve().await;
        let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
        let amqp = rig.amqp().await;
        amqp.publish(counted("a", 1..=5)).await;
        sub.settles(5).await;
        rig.is_copied().await;
        proxy.stall(true);
        amqp.publish(counted("a", 6..=10)).await;
        sink.wait(10).await;
        if is_archive_away {
            until("the alert", async || rig.metric("partitions_unprotected").await > 0.0).await;
        } else {
            rig.kill_all();
        }
        redis.kill();
        proxy.cut();
        proxy.stall(false);
        redis.revive();
        if !is_archive_away {
            rig.launch("serve");
        }
        recovers(&mut rig, &sub).await;
        amqp.publish(counted("a", 1..=11)).await;
        let oldest = after_hole(&sub, 5).await;
        sub.settles(oldest + 5).await;
        let later = named(&sink, "/").split_off(&oldest).into_values().map(|id| id.parse().unwrap());
        assert_eq!(sorted(later.collect()), Vec::from_iter(6..=11));
    }
}

#[tokio::test]
async fn starting_over_keeps_the_order_of_what_waits_and_the_events_of_tenants_that_are_not_back() {
    let redis = OwnRedis::start("");
    let sink = Sink::ok();
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).serve().await;
    rig.stop("serve", Signal::TERM).await;
    let amqp = rig.amqp().await;
    amqp.publish([counted("a", 1..=6), counted("absent", [99])].concat()).await;
    redis.ask("FLUSHALL");
    // As in a crash loop.
    for _ in 0..3 {
        rig.kill_all();
        rig.launch("serve");
        until("the reason", async || rig.nodes[0].probe("/readyz").await.1.contains("--accept-data-loss")).await;
        assert!(!run(rig.command(&["doctor"]), b"").await.ok);
    }
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    assert!(run(rig.command(&["doctor", "--accept-data-loss"]), b"").await.ok);
    sub.settles(6).await;
    assert_eq!(crate::archive::feed_ids(&sub).await, one_to(6));
    says(header_text(&amqp.take_rejected().await, "x-tallyhook-reason").unwrap(), "has not been made again");
}
