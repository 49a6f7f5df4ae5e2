//! The archive through outages, restores and refusals.

use crate::{archive::feed_ids, prelude::*};
use tallyhook_tests::{
    proxy::{Proxy, throttle},
    servers::RedisCluster,
};

/// The error that a full disk gives, without filling one.
const FILL_DISK: &str = "CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS \
    $$ BEGIN RAISE disk_full USING MESSAGE = 'No space left on device'; END $$;
    CREATE TRIGGER no_room BEFORE INSERT ON deliveries EXECUTE FUNCTION no_room()";
const FREE_DISK: &str = "DROP FUNCTION no_room CASCADE";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_outage_many_times_the_size_of_redis_loses_nothing_though_postgresql_crashes() {
    const EVENTS: u64 = 12_000;
    let redis = OwnRedis::start("maxmemory 48mb");
    let mut postgres = OwnPostgres::start("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).archived_in(&postgres).with("retention", "1h").serve().await;
    let down = Sink::new(|_| Reply::status(503)).forgetful();
    let healthy = Sink::ok();
    let amqp = rig.amqp().await;
    let settings =
        json!({ "url": down.url("/"), "ordered": true, "retry": vec!["1m"; 100], "batch": { "max_events": 20 } });
    let sub = rig.api.subscribe("a", settings).await;
    let neighbour = rig.api.subscribe("b", json!({ "url": healthy.url("/") })).await;
    for round in 0..12 {
        if round == 6 {
            postgres.kill();
        }
        amqp.publish(sized("a", "x", 16_000, round * 1000 + 1..=round * 1000 + 1000)).await;
        amqp.publish(counted("b", [round + 1])).await;
        if round == 6 {
            tokio::task::block_in_place(|| postgres.revive());
        }
        neighbour.settles(round + 1).await;
    }
    sub.reaches(json!({ "increment_id": EVENTS, "pending": EVENTS })).await;

    let arrived = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let noted = arrived.clone();
    down.behave(move |hit| {
        noted.lock().unwrap().extend(hit.numbers());
        Reply::ok_or(hit.body.len() > 16_000 * hit.numbers().len(), 400)
    });
    sub.act("resume").await;
    assert_eq!(sub.settles(EVENTS).await["events_sent"], EVENTS);
    assert_eq!(std::mem::take(&mut *arrived.lock().unwrap()), one_to(EVENTS));
    assert_eq!((feed_ids(&sub).await, feed_ids(&neighbour).await), (one_to(EVENTS), one_to(12)));
    assert_eq!(sub.post("replay", json!({})).await.expect(202)["replayed"], EVENTS);
    sub.settles(EVENTS).await;
    assert_eq!(*arrived.lock().unwrap(), one_to(EVENTS));
    assert_eq!(
        rig.metric("history_trimmed_total{cause=\"memory\"}").await + rig.metric("deliveries_skipped_total").await,
        0.0
    );
}

#[tokio::test]
async fn while_it_is_away_deliveries_go_on_reads_say_so_and_a_full_redis_stops_intake() {
    let redis = OwnRedis::start("maxmemory 16mb");
    let proxy = Proxy::to(POSTGRES.setup.port).await;
    let url = POSTGRES.setup.url().replace(&POSTGRES.setup.port.to_string(), &proxy.port.to_string());
    let mut rig =
        Rig::on(&RABBIT.setup.url(), &redis.url()).archived_in(&POSTGRES).with("archive_url", &url).serve().await;
    let sink = Sink::ok();
    let amqp = rig.amqp().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    amqp.publish(counted("a", 1..=10)).await;
    sub.settles(10).await;
    rig.history_leaves_redis("a").await;

    proxy.stall(true);
    proxy.cut();
    rig.restart("serve", Signal::KILL).await;
    amqp.publish(counted("a", 11..=20)).await;
    sub.settles(20).await;
    for path in ["/events", "/events?after=9", "/deliveries", "/deliveries/3", "/deliveries?event_id=3"] {
        says(sub.get(path).await.expect(503), "the archive is unavailable");
    }
    sub.post("replay", json!({ "to": 5 })).await.expect(503);
    assert_eq!(sub.get("/events?after=10").await.expect(200)["data"].as_array().unwrap().len(), 10);
    assert_eq!(sub.post("replay", json!({ "from": 20 })).await.expect(202)["replayed"], 1);
    until("the lag to show", async || rig.metric("archive_lag_seconds").await > 1.0).await;

    amqp.publish(sized("a", "x", 20_000, 21..=1500)).await;
    until("intake to stop", async || rig.metric("intake_stopped").await == 1.0).await;
    proxy.stall(false);
    sub.settles(1500).await;
    assert_eq!(feed_ids(&sub).await, one_to(1500));
}

#[tokio::test]
async fn a_full_disk_loses_nothing_and_a_refused_row_blocks_no_other() {
    let rig = Rig::new().archived_in(&POSTGRES).serve().await;
    let sink = Sink::new(|_| Reply::status(200).body("a\0b"));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    POSTGRES.sql(&rig.namespace, &format!("{FILL_DISK}; ALTER TABLE deliveries ADD CHECK (number <> 7)")).await;
    amqp.publish(counted("a", 1..=50)).await;
    sub.settles(50).await;
    until("the fault to be logged", async || rig.logs().contains("No space left on device")).await;
    rig.advance(Span::minutes(5));
    until("the lag to show", async || rig.metric("archive_lag_seconds").await > 300.0).await;
    assert_eq!(feed_ids(&sub).await, one_to(50));

    POSTGRES.sql(&rig.namespace, FREE_DISK).await;
    rig.history_leaves_redis("a").await;
    assert_eq!(sub.numbers("").await, Vec::from_iter((1..=50).filter(|n| *n != 7)));
    assert_eq!(sub.attempted(8, 1).await["attempts"][0]["response"], "a\0b");
    assert_eq!(
        (
            POSTGRES.number(&rig.namespace, "SELECT count(*) FROM refused").await,
            rig.metric("archive_refused_total").await
        ),
        (1, 1.0)
    );
}

#[tokio::test]
async fn a_backlog_or_a_replay_comes_back_no_faster_than_it_can_be_archived_again() {
    const EVENTS: u64 = 3000;
    let redis = OwnRedis::start("maxmemory 32mb");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).archived_in(&POSTGRES).serve().await;
    let sink = Sink::ok().forgetful();
    let amqp = rig.amqp().await;
    let settings = json!({ "url": sink.url("/") });
    let sub = rig.api.subscribe("a", settings.clone()).await;
    let neighbour = rig.api.subscribe("b", settings).await;
    sub.act("pause").await;
    for first in (1..EVENTS).step_by(200) {
        amqp.publish(sized("a", "x", 16_000, first..first + 200)).await;
        sub.reaches(json!({ "increment_id": first + 199 })).await;
        rig.history_leaves_redis("a").await;
    }

    for (round, action) in (1..).zip(["resume", "replay"]) {
        POSTGRES.sql(&rig.namespace, FILL_DISK).await;
        assert!(sub.post(action, json!({})).await.status < 300);
        until("the archive to fall behind", async || rig.metric("archive_lag_seconds").await > 8.0).await;
        // Intake that has stopped starts again only below nine tenths of the budget, which is nine tenths of Redis.
        until("room for intake", async || rig.redis_bytes() < (32 << 20) * 81 / 100).await;
        amqp.publish(counted("b", [round])).await;
        neighbour.settles(round).await;
        POSTGRES.sql(&rig.namespace, FREE_DISK).await;
        assert_eq!(sub.settles(EVENTS).await["events_sent"], round * EVENTS);
        rig.history_leaves_redis("a").await;
    }
}

#[tokio::test]
async fn a_batch_that_comes_again_or_late_writes_nothing() {
    let mut rig = Rig::new().archived_in(&POSTGRES).with("retention", "1h");
    let sink = Sink::ok();
    rig = rig.running(&["api", "producer", "deliverer"]).await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    // Any process may copy, so none can until the journal has been read.
    POSTGRES.sql(&rig.namespace, FILL_DISK).await;
    rig.amqp().await.publish(counted("a", 1..=30)).await;
    sub.settles(30).await;
    let journal = rig.key("a", "journal");
    let meta = rig.key("a", "meta");
    let entries: Vec<Vec<u8>> = rig.redis(&["LRANGE", &journal, "0", "-1"]);
    let totals: Vec<u8> = rig.redis(&["HGET", &meta, "totals"]);
    let rows = async || POSTGRES.number(&rig.namespace, "SELECT count(DISTINCT number) FROM deliveries").await;
    POSTGRES.sql(&rig.namespace, FREE_DISK).await;
    let is_copied = async || !rig.redis::<bool>(&["EXISTS", &journal]);
    let _schedulers = [(); 2].map(|()| rig.spawn(rig.command(&["scheduler"])));
    until("the copy", is_copied).await;
    assert_eq!(rows().await, 30);

    // As if its rows had been deleted since, and Redis had never heard that they were copied.
    POSTGRES.sql(&rig.namespace, "DELETE FROM deliveries WHERE number > 10").await;
    let mut redis = redis::Client::open(&*rig.redis_url).unwrap().get_connection().unwrap();
    redis::pipe().atomic().rpush(&journal, entries).hset(&meta, "totals", totals).exec(&mut redis).unwrap();
    until("the second copy", is_copied).await;
    assert_eq!(rows().await, 10);
}

/// A pooler in transaction mode gives each transaction any connection, so nothing may be kept in one. This fails on
/// a statement that has a name, and on a setting or lock that outlasts its transaction.
#[tokio::test]
async fn nothing_is_kept_in_a_session_and_redis_cluster_works() {
    let postgres = OwnPostgres::start("log_statement = all");
    let cluster = RedisCluster::start("").await;
    let rig = Rig::on(&RABBIT.setup.url(), &cluster.url).archived_in(&postgres).with("subscription_backlog", "10KB");
    let rig = rig.serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    sub.act("pause").await;
    rig.amqp().await.publish(counted("a", 1..=200)).await;
    sub.reaches(json!({ "pending": 200 })).await;
    until("the copy", async || rig.metric("archive_rows_total").await > 150.0).await;
    sub.act("resume").await;
    sub.settles(200).await;
    rig.metric_reaches("history_trimmed_total", 200.0).await;
    assert_eq!(feed_ids(&sub).await, one_to(200));
    let log = std::fs::read_to_string(&postgres.process.log).unwrap();
    says(&log, "execute <unnamed>: SELECT DISTINCT ON");
    assert_eq!(log.matches("LOG:  execute ").count(), log.matches("LOG:  execute <unnamed>").count());
    let statements = log.lines().filter_map(|line| line.split_once("statement: ")).flat_map(|(_, all)| all.split("; "));
    assert_eq!(
        Vec::from_iter(statements.filter(|one| one.starts_with("SET ") && !one.starts_with("SET LOCAL"))),
        [""; 0]
    );
    assert!(!log.contains("pg_advisory_lock"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_backlog_gets_through_a_link_too_narrow_to_carry_it_in_one_transaction() {
    let proxy = Proxy::to(POSTGRES.setup.port).await;
    let narrow = Proxy::rewriting(POSTGRES.setup.port, throttle::<500_000>).await;
    let rig = Rig::new().archived_in(&POSTGRES).with("archive_url", &POSTGRES.url_at(proxy.port)).serve().await;
    let sink = Sink::ok().forgetful();
    let mut subs = Vec::new();
    for n in 0..16 {
        subs.push(rig.api.subscribe(&format!("t{n}"), json!({ "url": sink.url("/") })).await);
    }
    proxy.stall(true);
    for (n, sub) in subs.iter().enumerate() {
        rig.amqp().await.publish(sized(&format!("t{n}"), "x", 100_000, 1..=20)).await;
        sub.settles(20).await;
    }

    proxy.switch_to(narrow.port);
    proxy.stall(false);
    let copied = async || POSTGRES.number(&rig.namespace, "SELECT count(*) FROM deliveries").await;
    until("a first part to be copied", async || copied().await > 0).await;
    proxy.switch_to(POSTGRES.setup.port);
    until("the rest to be copied", async || copied().await == 320).await;
}
