//! PostgreSQL goes back in time, or is lost.

use crate::{
    archive::feed_ids,
    prelude::*,
    rebuilding::{named, recovers},
};
use tallyhook_tests::proxy::Proxy;
use tokio::task::block_in_place;

/// An installation that reaches its archive through a proxy, with one paused subscription.
struct Scene {
    redis: OwnRedis,
    primary: OwnPostgres,
    proxy: Proxy,
    sink: Sink,
    rig: Rig,
    sub: Sub,
}

impl Scene {
    async fn new() -> Self {
        Self::on(OwnRedis::volatile("")).await
    }

    async fn on(redis: OwnRedis) -> Self {
        let primary = block_in_place(|| OwnPostgres::start(""));
        let proxy = Proxy::to(primary.setup.port).await;
        let sink = Sink::ok();
        let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).archived_in(&primary).with("subscription_backlog", "10KB");
        let rig = rig.with("archive_url", &primary.url_at(proxy.port)).serve().await;
        let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
        sub.act("pause").await;
        Self { redis, primary, proxy, sink, rig, sub }
    }

    async fn park(&self, ids: std::ops::RangeInclusive<u64>) {
        self.rig.amqp().await.publish(counted("a", ids.clone())).await;
        self.sub.reaches(json!({ "increment_id": ids.end() })).await;
        self.rig.history_leaves_redis("a").await;
    }

    async fn is_noticed(&self) {
        self.rig.metric_reaches("archive_behind", 1.0).await;
        let doctor = run(self.rig.command(&["doctor"]), b"").await;
        assert!(!doctor.ok);
        says(doctor.out, "accept-loss");
    }

    async fn is_safe(&self) {
        until("the copy", async || self.rig.can_be_rebuilt().await).await;
    }

    /// Returns how many deliveries the command said were never sent.
    async fn accept_loss(&self) -> u64 {
        let declined = run(self.rig.command(&["archive", "accept-loss"]), b"n\n").await;
        says(declined.err, "nothing was changed");
        let accepted = run(self.rig.command(&["archive", "accept-loss"]), b"y\n").await;
        assert!(accepted.ok, "{}", accepted.err);
        accepted.out.split("are lost: ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
    }

    /// It goes on with its numbering, takes the lost events again, and can again lose Redis.
    async fn goes_on(mut self, last: u64, lost: u64) {
        self.sub.act("resume").await;
        self.rig.amqp().await.publish(counted("a", [last + 1])).await;
        self.sub.settles(last + 1).await;
        assert_eq!(named(&self.sink, "/").len() as u64, last + 1 - lost);
        assert_eq!(self.sub.get(&format!("/events?after={}", last - 1)).await.expect(410)["reason"], "archive_lost");
        self.rig.amqp().await.publish(counted("a", last - lost + 1..=last)).await;
        let last = last + lost;
        self.sub.settles(last + 1).await;
        self.is_safe().await;
        self.redis.replace(None);
        recovers(&mut self.rig, &self.sub).await;
        self.rig.amqp().await.publish(counted("a", [9999])).await;
        self.sub.settles(last + 2).await;
        assert_eq!(named(&self.sink, "/").len() as u64, last + 2 - lost);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_standby_that_is_behind_fails_no_delivery() {
    let scene = Scene::new().await;
    scene.park(1..=60).await;
    let standby = block_in_place(|| scene.primary.lagging_standby());
    scene.park(61..=160).await;
    scene.proxy.switch_to(standby.setup.port);
    scene.sub.act("resume").await;
    scene.rig.metric_reaches("archive_behind", 1.0).await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    scene.sub.get("/events?after=100").await.expect(503);
    scene.proxy.switch_to(scene.primary.setup.port);
    assert_eq!(scene.sub.settles(160).await["events_sent"], 160);
    assert_eq!(feed_ids(&scene.sub).await, one_to(160));
    scene.rig.metric_reaches("archive_behind", 0.0).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn after_a_failover_that_lost_rows_only_a_command_gives_them_up() {
    let scene = Scene::new().await;
    scene.park(1..=110).await;
    let standby = block_in_place(|| scene.primary.lagging_standby());
    scene.park(111..=160).await;
    standby.sql("public", "SELECT pg_promote()").await;
    scene.proxy.switch_to(standby.setup.port);
    scene.is_noticed().await;
    assert_eq!(scene.accept_loss().await, 50);
    scene.goes_on(160, 50).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_new_archive_takes_the_place_of_one_that_is_lost() {
    let mut scene = Scene::new().await;
    scene.park(1..=160).await;
    scene.primary.kill();
    let new = block_in_place(|| OwnPostgres::start(""));
    scene.proxy.switch_to(new.setup.port);
    let lost = scene.accept_loss().await;
    assert!((1..160).contains(&lost), "{lost}");
    scene.goes_on(160, lost).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_new_archive_takes_its_place_though_redis_has_restarted_and_nothing_runs() {
    let mut scene = Scene::on(OwnRedis::start("")).await;
    scene.park(1..=160).await;
    scene.rig.stop("serve", Signal::TERM).await;
    scene.redis.kill();
    scene.redis.revive();
    says(run(scene.rig.command(&["archive", "detach"]), b"").await.err, "Start Tallyhook with the archive");
    scene.primary.kill();
    let new = block_in_place(|| OwnPostgres::start(""));
    scene.proxy.switch_to(new.setup.port);
    says(run(scene.rig.command(&["archive", "accept-loss", "--yes"]), b"").await.out, "run this command once more");
    let too_soon = run(scene.rig.command(&["archive", "accept-loss", "--yes"]), b"").await;
    says(too_soon.err, "must be checked first");
    scene.rig.start("serve").await;
    let lost = scene.accept_loss().await;
    assert!((1..160).contains(&lost), "{lost}");
    scene.goes_on(160, lost).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn history_that_a_failover_lost_while_redis_restarted_is_declared_by_a_second_run() {
    let mut scene = Scene::on(OwnRedis::start("")).await;
    scene.sub.act("resume").await;
    let deliver = async |ids: std::ops::RangeInclusive<u64>| {
        scene.rig.amqp().await.publish(counted("a", ids.clone())).await;
        scene.sub.settles(*ids.end()).await;
        scene.rig.history_leaves_redis("a").await;
    };
    deliver(1..=3).await;
    let standby = block_in_place(|| scene.primary.lagging_standby());
    deliver(4..=6).await;
    scene.rig.stop("serve", Signal::TERM).await;
    scene.redis.kill();
    scene.redis.revive();
    standby.sql("public", "SELECT pg_promote()").await;
    scene.proxy.switch_to(standby.setup.port);
    let accept_loss = async |rig: &Rig| run(rig.command(&["archive", "accept-loss", "--yes"]), b"").await.out;
    says(accept_loss(&scene.rig).await, "run this command once more");
    scene.rig.start("serve").await;
    says(accept_loss(&scene.rig).await, "0 that were never sent, and 3 of history");
    says(accept_loss(&scene.rig).await, "has lost nothing");
    assert_eq!(scene.sub.get("/events?after=3").await.expect(410)["reason"], "archive_lost");
}

/// Redis comes back from a snapshot that is newer than `archive`, and older than what was lost.
async fn goes_on_from_a_snapshot(mut scene: Scene, archive: OwnPostgres) {
    let (key_id, key) = scene.rig.api.new_key("a").await;
    scene.rig.api.call("DELETE", &format!("/v1/tenants/a/keys/{key_id}"), Value::Null).await.expect(204);
    let later = scene.rig.api.subscribe("b", json!({ "url": scene.sink.url("/b") })).await;
    let snapshot = scene.redis.back_up();
    scene.rig.amqp().await.publish(counted("b", 1..=3)).await;
    later.settles(3).await;
    scene.rig.is_copied().await;
    scene.rig.stop("serve", Signal::TERM).await;
    scene.redis.replace(Some(&snapshot));
    scene.proxy.switch_to(archive.setup.port);
    says(run(scene.rig.command(&["archive", "accept-loss", "--yes"]), b"").await.out, "run this command once more");

    scene.rig.launch("serve");
    recovers(&mut scene.rig, &later).await;
    scene.rig.api.with_token(&key).get(&scene.sub.path).await.expect(401);
    scene.rig.amqp().await.publish(counted("b", [4])).await;
    assert!(scene.sink.wait(4).await[3].number() > 3);
    scene.is_safe().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_snapshot_of_redis_goes_on_with_an_empty_archive() {
    goes_on_from_a_snapshot(Scene::new().await, block_in_place(|| OwnPostgres::start(""))).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_snapshot_of_redis_is_not_rebuilt_from_an_archive_that_is_older_still() {
    let scene = Scene::new().await;
    scene.rig.is_copied().await;
    let standby = block_in_place(|| scene.primary.lagging_standby());
    standby.sql("public", "SELECT pg_promote()").await;
    goes_on_from_a_snapshot(scene, standby).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_backup_can_still_be_used_after_an_empty_archive_was_tried_for_an_empty_redis() {
    let mut scene = Scene::new().await;
    scene.rig.is_copied().await;
    let backup = block_in_place(|| scene.primary.lagging_standby());
    backup.sql("public", "SELECT pg_promote()").await;
    scene.park(1..=3).await;
    scene.rig.stop("serve", Signal::TERM).await;
    scene.redis.replace(None);
    let accept_loss = async |rig: &Rig| run(rig.command(&["archive", "accept-loss", "--yes"]), b"").await;
    let empty = block_in_place(|| OwnPostgres::start(""));
    scene.proxy.switch_to(empty.setup.port);
    says(accept_loss(&scene.rig).await.err, "nothing to rebuild it from");
    assert_eq!(scene.rig.keys(), Vec::<String>::new());

    scene.proxy.switch_to(backup.setup.port);
    says(accept_loss(&scene.rig).await.out, "can never be counted");
    scene.rig.launch("serve");
    recovers(&mut scene.rig, &scene.sub).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn lost_numbers_are_not_pending_after_a_later_rebuild() {
    let mut scene = Scene::new().await;
    scene.park(1..=160).await;
    let new = block_in_place(|| OwnPostgres::start(""));
    scene.proxy.switch_to(new.setup.port);
    let lost = scene.accept_loss().await;
    assert!(lost > 0);
    scene.is_safe().await;
    scene.redis.replace(None);
    recovers(&mut scene.rig, &scene.sub).await;
    assert_eq!(scene.sub.get("").await.expect(200)["pending"], 160 - lost);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_was_lost_before_a_hole_is_counted_and_declared() {
    let mut scene = Scene::new().await;
    scene.park(1..=3).await;
    scene.rig.kill_all();
    scene.redis.replace(None);
    // With no scheduler, the three stay in the archive alone.
    scene.rig.launch("api");
    recovers(&mut scene.rig, &scene.sub).await;
    assert_eq!(scene.sub.get("/events?after=3").await.expect(410)["reason"], "redis_lost");
    let new = block_in_place(|| OwnPostgres::start(""));
    scene.proxy.switch_to(new.setup.port);
    says(
        run(scene.rig.command(&["archive", "accept-loss"]), b"y\n").await.out,
        "3 that were never sent, and 0 of history",
    );
    let problem =
        eventually("the feed", async || Some(scene.sub.get("/events").await).filter(|one| one.status != 503)).await;
    assert_eq!((&problem.json["reason"], &problem.json["oldest"]), (&json!("archive_lost"), &json!(4)));
}

#[tokio::test]
async fn what_was_erased_or_deleted_while_the_archive_was_detached_stays_so() {
    let mut redis = OwnRedis::volatile("");
    let sink = Sink::new(|_| Reply::status(200).body("Zoe7"));
    let mut rig = crate::rebuilding::on(&redis).serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let deleted = rig.api.subscribe("b", json!({ "url": sink.url("/") })).await;
    let id = rig.api.publish("a", "x", r#""Zoe7""#).await;
    // An event with two deliveries does not go with either's subscription.
    rig.api.subscribe("b", json!({ "url": sink.url("/second") })).await;
    let other_id = rig.api.publish("b", "x", r#""Zoe7""#).await;
    tokio::join!(sub.settles(1), deleted.settles(1));
    rig.is_copied().await;
    assert!(run(rig.command(&["archive", "detach"]), b"").await.ok);
    rig.set("archive_url", "");
    rig.restart("serve", Signal::TERM).await;
    rig.api.call("DELETE", &format!("/v1/tenants/a/events/{id}/payload"), Value::Null).await.expect(204);
    rig.api.call("DELETE", "/v1/tenants/b", Value::Null).await.expect(204);
    // By then Redis has forgotten the event, and that the tenant was deleted.
    rig.advance(Span::hours(2));
    until("the history to go", async || !rig.keys().iter().any(|key| key.contains(":e:"))).await;
    rig.redis::<()>(&["DEL", &rig.key("b", "deleted:b")]);
    rig.stop("serve", Signal::TERM).await;
    rig.set("archive_url", &POSTGRES.setup.url());

    // With no scheduler, nothing has been purged.
    rig.start("api").await;
    rig.api.subscribe("b", json!({ "url": sink.url("/") })).await;
    assert_eq!(rig.api.get("/v1/tenants/b/events").await.expect(200)["data"], json!([]));
    rig.api.get(&format!("/v1/tenants/b/events/{other_id}")).await.expect(404);
    assert_eq!(rig.api.get(&format!("/v1/tenants/a/events/{id}")).await.expect(200)["erased"], true);
    rig.stop("api", Signal::TERM).await;
    rig.start("serve").await;

    let kept = "SELECT (SELECT count(*) FROM events WHERE NOT erased) + count(responses) FROM deliveries";
    until("the rows to go", async || POSTGRES.number(&rig.namespace, kept).await == 0).await;
    until("the copy", async || rig.can_be_rebuilt().await).await;
    redis.replace(None);
    recovers(&mut rig, &sub).await;
    assert_eq!(sub.get("/events").await.expect(200)["data"][0]["erased"], true);
}

#[tokio::test]
async fn an_archive_is_refused_once_another_has_been_attached_in_its_place() {
    let sink = Sink::ok();
    let other = OwnPostgres::start("");
    let mut redis = OwnRedis::start("");
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).archived_in(&POSTGRES);
    for (round, postgres) in (1..).zip([&*POSTGRES, &other]) {
        rig.set("archive_url", &postgres.setup.url());
        rig.start("serve").await;
        rig.api.subscribe("a", json!({ "url": sink.url(&format!("/{round}")) })).await;
        rig.is_copied().await;
        rig.stop("serve", Signal::TERM).await;
        assert!(run(rig.command(&["archive", "detach"]), b"").await.ok);
    }
    rig.set("archive_url", &POSTGRES.setup.url());
    says(run(rig.command(&["api"]), b"").await.err, "another archive has been attached since this one");
    redis.kill();
    redis.revive();
    says(run(rig.command(&["api"]), b"").await.err, "another archive has been attached since this one");
}
