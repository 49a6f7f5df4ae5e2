//! The short fault run, and damage to what Redis holds. `make chaos` is the long run.

use crate::prelude::*;
use tallyhook_tests::{
    amqp::header_text,
    chaos::{ARCHIVE_FAULTS, Arena, Fault, Layout, Loss, Server, schedule},
    ledger::{Inlet, Ledger},
    proxy::{Proxy, ack_before_write},
};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_kind_of_fault_once_loses_nothing() {
    let mut arena = Arena::open(100, Layout::RedisAlone).await;
    for (fault, lasting) in schedule(7, Duration::from_secs(3), Layout::RedisAlone).take(22) {
        arena.suffer(fault, lasting).await;
    }
    // Each process tries Redis several times a second.
    let lines = arena.log_lines();
    arena.suffer(Fault::KillServer(Server::Redis), Duration::from_secs(5)).await;
    assert!(arena.log_lines() - lines < 80, "the log floods:\n{}", arena.rig.logs());
    assert!(!arena.rig.logs().contains("panicked"));
    arena.balances().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn faults_around_the_archive_lose_nothing() {
    let mut arena = Arena::open(200, Layout::Archived).await;
    let miscounts = arena.watch_usage();
    let others = [Fault::Kill("scheduler"), Fault::Freeze("deliverer"), Fault::KillServer(Server::Redis)];
    for fault in ARCHIVE_FAULTS.into_iter().chain(others) {
        arena.suffer(fault, Duration::from_secs(2)).await;
    }
    assert_eq!(miscounts.close().await, [0]);
    arena.balances().await;
}

async fn loses_nothing_by(layout: Layout, losses: &[Loss]) {
    let mut arena = Arena::open(200, layout).await;
    for loss in losses {
        arena.suffer(Fault::Lose(*loss), Duration::from_secs(2)).await;
        arena.suffer(Fault::LoseAndKillAll(*loss), Duration::from_secs(2)).await;
    }
    arena.balances().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_empty_or_older_redis_loses_nothing() {
    loses_nothing_by(Layout::Archived, &[Loss::Wipe, Loss::OlderCopy]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_failover_to_a_replica_that_lags_loses_nothing() {
    loses_nothing_by(Layout::Sentinel, &[Loss::Failover]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_loss_of_a_shard_loses_nothing() {
    loses_nothing_by(Layout::Cluster, &[Loss::Shard]).await;
}

/// The release of format 2 does not notice that Redis has gone back.
#[tokio::test]
async fn the_ledger_reports_numbers_that_are_given_again() {
    let mut redis = OwnRedis::volatile("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).built(tallyhook_tests::rig::Build::Format2).serve().await;
    let ledger = Ledger::open(&rig, Inlet::of(&rig), 200).await.with_followers();
    let backup = redis.back_up();
    for _ in 0..3 {
        ledger.flows().await;
    }
    redis.replace(Some(&backup));
    ledger.flows().await;
    let violations = ledger.close(Duration::from_secs(3)).await.violations.join("\n");
    says(&violations, "named events");
    says(&violations, "its follower missed");
}

#[tokio::test]
async fn the_ledger_reports_a_loss_when_the_ack_comes_before_the_write() {
    let redis = Proxy::to(tallyhook_tests::servers::REDIS.setup.port).await;
    let rabbit = Proxy::rewriting(RABBIT.setup.port, ack_before_write).await;
    for faulty in [false, true] {
        let mut rig = Rig::new().running(&["api", "scheduler", "deliverer"]).await;
        rig.set("redis_url", &format!("redis://127.0.0.1:{}", redis.port));
        rig.set("amqp_url", &format!("amqp://127.0.0.1:{}", if faulty { rabbit.port } else { RABBIT.setup.port }));
        rig.start("producer").await;
        let ledger = Ledger::open(&rig, Inlet::of(&rig), 200).await;
        // The producer dies with events that it has been given and has not stored.
        let log = rig.node("producer").process.log.clone();
        let stalls = || {
            let said = std::fs::read_to_string(&log).unwrap();
            said.lines().filter(|line| line.contains("no answer in time") && line.contains("intake")).count()
        };
        let before = stalls();
        redis.stall(true);
        until("the producer to be stuck", async || stalls() > before).await;
        rig.stop("producer", Signal::KILL).await;
        redis.cut();
        redis.stall(false);
        rig.start("producer").await;
        ledger.flows().await;
        let audit = if faulty { ledger.close(Duration::from_secs(3)).await } else { ledger.balances().await };
        assert_eq!(
            audit.violations.iter().any(|found| found.contains("confirmed events were lost")),
            faulty,
            "{audit:?}"
        );
    }
}

#[tokio::test]
async fn a_redis_that_comes_back_empty_stops_intake_until_it_is_restored() {
    let mut redis = OwnRedis::start("");
    let sink = Sink::ok();
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let data = redis.setup.folder.join("appendonlydir");
    let backup = redis.setup.folder.join("backup");
    redis.kill();
    std::fs::rename(&data, &backup).unwrap();
    redis.revive();
    // One of them for a tenant with no subscription, which must not pass as unmatched either.
    rig.amqp().await.publish([counted("a", 1..=5), counted("b", [1])].concat()).await;
    until("intake to say why it stopped", async || {
        rig.logs().lines().any(|line| line.contains("has lost") && line.contains("intake"))
    })
    .await;
    says(rig.nodes[0].probe("/readyz").await.1, "Redis has lost Tallyhook's data");
    says(&sub.get("").await.expect(503)["detail"], "lost its data");
    assert!(rig.keys().is_empty() && rig.metric("events_unmatched_total").await == 0.0);
    assert!(rig.logs().matches("has lost").count() <= 5, "once for each part:\n{}", rig.logs());

    redis.kill();
    std::fs::remove_dir_all(&data).unwrap();
    std::fs::rename(&backup, &data).unwrap();
    redis.revive();
    rig.ready().await;
    assert_eq!(sub.settles(5).await["events_sent"], 5);
}

#[tokio::test]
async fn a_lost_partition_stops_the_start_until_the_loss_is_accepted() {
    let mut rig = Rig::new().running(&["api"]).await;
    let sub = rig.api.subscribe("a", json!({ "url": "http://127.0.0.1:1/" })).await;
    rig.stop("api", Signal::TERM).await;
    assert_ne!(rig.key("a", "meta"), rig.key("b", "meta"));
    rig.redis::<()>(&["DEL", &rig.key("b", "meta")]);
    says(run(rig.command(&["api"]), b"").await.err, "Redis has lost Tallyhook's data");
    assert!(run(rig.command(&["doctor", "--accept-data-loss"]), b"").await.ok);
    rig.start("api").await;
    sub.read().await;
}

#[tokio::test]
async fn a_record_that_cannot_be_read_is_named_once_and_stops_nothing_else() {
    let mut rig = Rig::new().running(&["api", "producer", "scheduler"]).await;
    let sink = Sink::ok();
    let subscribe = async |topic| rig.api.subscribe("a", json!({ "url": sink.url("/"), "topics": [topic] })).await;
    let no_settings = subscribe("1").await;
    let no_state = subscribe("2").await;
    let no_event = subscribe("3").await;
    let healthy = subscribe("4").await;
    rig.api.publish("a", "3", "3").await;
    no_event.reaches(json!({ "pending": 1 })).await;
    let event = rig.keys().into_iter().find(|key| key.contains(":e:")).unwrap();
    rig.redis::<()>(&["SET", &event, "junk"]);
    rig.api.publish("a", "1", "1").await;
    no_settings.reaches(json!({ "pending": 1 })).await;
    let settings: String = rig.redis(&["HGET", &rig.key("a", "subs"), "1"]);
    rig.redis::<()>(&["HSET", &rig.key("a", "subs"), "1", "junk"]);
    rig.redis::<()>(&["HSET", &rig.key("a", "state"), "2", "junk"]);
    rig.start("deliverer").await;

    let amqp = rig.amqp().await;
    amqp.publish(["2", "2", "4"].map(|kind| Outgoing::new(kind, kind).tenant("a"))).await;
    assert_eq!(healthy.settles(1).await["events_sent"], 1);
    says(header_text(&amqp.take_rejected().await, "x-tallyhook-reason").unwrap(), "unreadable");
    says(&no_event.settles(1).await["last_error"], "cannot be read");
    says(&no_event.get("/events").await.expect(410)["detail"], "damaged");
    no_settings.get("").await.expect(500);
    assert_eq!(rig.api.subscriptions("a").await.len(), 2);
    let producers_log = std::fs::read_to_string(&rig.node("producer").process.log).unwrap();
    assert_eq!(producers_log.matches(&format!("cannot be read: field 2 of {}", rig.key("a", "state"))).count(), 1);
    no_state.delete().await;

    // What failed for want of its settings is still there to replay once they are restored.
    rig.metric_reaches("deliveries_pending", 0.0).await;
    rig.redis::<()>(&["HSET", &rig.key("a", "subs"), "1", &settings]);
    no_settings.settles(1).await;
    no_settings.post("replay", json!({})).await.expect(202);
    no_settings.reaches(json!({ "events_sent": 1 })).await;
}

#[tokio::test]
async fn a_broken_partition_or_a_stray_job_stops_no_other_partition() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    let mut amqp = rig.amqp().await;
    let events = std::mem::take(&mut amqp.exchange);
    amqp.publish(
        [r#"{"partitions": [999]}"#, "[1]", "junk"].map(|job| Outgoing::new(&format!("{}.jobs", rig.namespace), job)),
    )
    .await;
    rig.redis::<()>(&["SET", &rig.key("b", "ready"), "not a list"]);
    until("the deliverer to meet it", async || {
        rig.logs().lines().any(|line| line.contains("WRONGTYPE") && line.contains("deliverer"))
    })
    .await;
    amqp.exchange = events;
    amqp.publish(counted("a", 1..=1500)).await;
    assert_eq!(sub.settles(1500).await["events_sent"], 1500);
    assert!(!rig.logs().contains("has lost"));
}
