//! What a released version stored opens whole. Its own binary writes the data.

use crate::prelude::*;
use std::collections::BTreeMap;
use tallyhook_tests::{Sub, rig::Build, servers::RedisCluster};

/// An installation that the released version has run, and left in a mess.
struct Inherited {
    rig: Rig,
    sink: Sink,
    /// By the last segment of their URLs.
    subs: BTreeMap<&'static str, Sub>,
    key: String,
    portal_link: String,
    new_secret: String,
}

fn answer(hit: &Hit) -> Reply {
    match (hit.path.as_str(), hit.number()) {
        ("/mixed", 2) | ("/retrying" | "/batch", _) => Reply::status(500).body("not now"),
        ("/disabled", _) => Reply::status(410),
        ("/leased", _) => Reply::never(),
        _ => Reply::status(200),
    }
}

impl Inherited {
    async fn from(release: Build, rig: Rig) -> Self {
        let rig = rig.built(release).running(&["api", "producer", "scheduler", "deliverer"]).await;
        let mut rig = rig;
        let sink = Sink::new(answer);
        let mut subs = BTreeMap::new();
        let dialects = ["standard", "custom", "courierinvoice", "quaderno", "rotageek", "shipstream", "sns", "tabs"];
        let cases = dialects.map(|name| (name, json!({ "dialect": name }))).into_iter().chain([
            ("mixed", json!({ "retry": [] })),
            ("retrying", json!({ "retry": ["1h"], "headers": { "X-Token": "hush" }, "filter": "data.n > 0" })),
            ("batch", json!({ "retry": ["1h"], "ordered": true, "batch": { "max_events": 2, "max_wait": "30m" } })),
            ("leased", json!({ "timeout": "5m" })),
            ("paused", json!({ "rate_limit": 50 })),
            ("disabled", json!({})),
            ("rotated", json!({})),
        ]);
        for (name, mut settings) in cases {
            settings["url"] = sink.url(&format!("/{name}")).into();
            subs.insert(name, rig.api.subscribe("a", settings).await);
        }
        subs["paused"].act("pause").await;
        let new_secret = subs["rotated"].act("rotate-secret").await["secret"].as_str().unwrap().to_owned();
        let (_, key) = rig.api.new_key("a").await;
        let link = rig.api.call("POST", "/v1/tenants/a/portal-links", Value::Null).await.expect(201);

        let amqp = rig.amqp().await;
        amqp.publish([counted("nobody", [1]), vec![Outgoing::new("bad", "{")], counted("a", [1])].concat()).await;
        subs["disabled"].reaches(json!({ "status": "disabled" })).await;
        amqp.publish(counted("a", 2..=3)).await;
        for name in dialects.iter().take(6).chain(&["mixed", "disabled", "rotated"]) {
            subs[name].settles(3).await;
        }
        for (name, number) in [("retrying", 1), ("retrying", 2), ("retrying", 3), ("batch", 2)] {
            subs[name].attempted(number, 1).await;
        }
        until("the requests that hang", async || sink.hits_on("/leased").len() == 3).await;
        rig.stop("deliverer", Signal::KILL).await;
        assert!(rig.stop("scheduler", Signal::TERM).await && rig.stop("producer", Signal::TERM).await);
        // A job, with no deliverer to take it; and events, with no producer.
        subs["standard"].post("replay", json!({ "to": 1 })).await.expect(202);
        amqp.publish(counted("a", [3, 4])).await;
        for queue in ["events", "jobs", "rejected"] {
            until(queue, async || amqp.depth(queue).await > 0).await;
        }
        let portal_link = link["url"].as_str().unwrap().strip_prefix(&rig.api.base).unwrap().to_owned();
        Self { rig, sink, subs, key, portal_link, new_secret }
    }

    /// Everything that the API tells, by path.
    async fn reads(&self) -> BTreeMap<String, Value> {
        let mut paths = Vec::from(["tenants", "rejected", "tenants/a/keys"].map(|path| format!("/v1/{path}")));
        let statuses =
            ["pending", "delivered", "failed", "skipped"].map(|status| format!("/deliveries?status={status}"));
        for sub in self.subs.values() {
            let parts = ["", "/secret", "/events", "/deliveries", "/deliveries/1", "/deliveries?event_id=2"];
            paths.extend(parts.into_iter().chain(statuses.iter().map(|s| &**s)).map(|part| sub.path.clone() + part));
        }
        let mut all = BTreeMap::new();
        for path in paths {
            all.insert(path.clone(), timeless(self.rig.api.get(&path).await.json));
        }
        all
    }

    async fn opens_whole(mut self) {
        let before = self.reads().await;
        self.rig.stop("api", Signal::TERM).await;
        self.rig = self.rig.built(Build::Current).running(&["api"]).await;
        for (path, now) in self.reads().await {
            assert!(holds(&now, &before[&path]), "{path} was {}\nand is {now}", before[&path]);
        }
        self.rig.api.with_token(&self.key).get("/v1/tenants/a/subscriptions").await.expect(200);
        assert_eq!(self.rig.api.get(&self.portal_link).await.status, 303);
        self.goes_on().await;
    }

    async fn goes_on(self) {
        let Self { rig, sink, subs, new_secret, .. } = self;
        let earlier = sink.hits();
        sink.behave(|_| Reply::status(200));
        subs["paused"].act("resume").await;
        let late = rig.api.subscribe("nobody", json!({ "url": sink.url("/late") })).await;
        let rig = rig.running(&["producer"]).await;
        rig.amqp().await.publish(counted("nobody", 1..=2)).await;
        late.reaches(json!({ "increment_id": 1 })).await;
        assert_eq!(late.get("/deliveries/1").await.expect(200)["event_id"], "2", "the first id is remembered");

        rig.advance(Span::hours(2));
        let rig = rig.running(&["scheduler", "deliverer"]).await;
        for (name, sub) in subs.iter().filter(|(name, _)| !["sns", "tabs"].contains(name)) {
            sub.settles(4).await;
            assert_eq!(sub.get("/deliveries/4").await.expect(200)["event_id"], "4", "{name}");
        }
        let later = &sink.hits()[earlier.len()..];
        for name in ["retrying", "batch", "leased", "paused"] {
            let on = |hits: &[Hit]| Vec::from_iter(hits.iter().filter(|hit| hit.path[1..] == *name).cloned());
            assert_eq!(sorted(on(later).iter().flat_map(Hit::numbers).collect()), one_to(4), "{name}");
            for first in on(&earlier) {
                let same = |hit: &Hit| hit.header("webhook-id") == first.header("webhook-id") && hit.body == first.body;
                assert!(on(later).iter().any(same), "{name} sent {:?} in another form", first.numbers());
            }
        }
        let signed = later.iter().find(|hit| hit.path == "/rotated").unwrap();
        assert!(signed.verifies(&subs["rotated"].secret) && signed.verifies(&new_secret));
        assert_eq!(rig.api.call("POST", "/v1/rejected/discard", json!({})).await.expect(200)["count"], 1);

        rig.advance(Span::hours(73));
        until("the old history to expire", async || subs["mixed"].numbers("").await.is_empty()).await;
        assert!(!rig.logs().contains("cannot be read"), "{}", rig.logs());
    }
}

/// Whether `now` says all that `before` did. Objects may have gained fields.
pub fn holds(now: &Value, before: &Value) -> bool {
    match (now, before) {
        (Value::Object(now), Value::Object(before)) => {
            before.iter().all(|(key, old)| now.get(key).is_some_and(|new| holds(new, old)))
        }
        (Value::Array(now), Value::Array(before)) => {
            now.len() == before.len() && now.iter().zip(before).all(|(new, old)| holds(new, old))
        }
        _ => now == before,
    }
}

#[tokio::test]
async fn released_data_reads_the_same_and_goes_on() {
    for release in Build::RELEASED {
        Inherited::from(release, Rig::new()).await.opens_whole().await;
    }
}

#[tokio::test]
async fn released_data_in_a_cluster_reads_the_same_and_goes_on() {
    let cluster = RedisCluster::start("").await;
    for release in Build::RELEASED {
        Inherited::from(release, Rig::on(&RABBIT.setup.url(), &cluster.url)).await.opens_whole().await;
    }
}

#[tokio::test]
async fn a_released_dev_folder_keeps_its_keys_subscriptions_and_backlog() {
    for release in Build::RELEASED {
        dev_folder_opens(release).await;
    }
}

async fn dev_folder_opens(release: Build) {
    let mut rig = Rig::on("", "").with("namespace", "").with("allow_networks", "");
    let sink = Sink::ok();
    let _alone = tallyhook_tests::servers::DEV_PORTS.lock().await;
    let mut kept = None;
    for build in [release, Build::Current] {
        rig = rig.built(build);
        let mut dev = rig.spawn(rig.command(&["dev"]));
        let log = dev.log.clone();
        let said = || std::fs::read_to_string(&log).unwrap();
        until("the banner", async || said().contains("Publish your own") || dev.exited().is_some()).await;
        says(said(), "Tallyhook is running");
        if kept.is_none() {
            kept = Some(rig.api.subscribe("a", json!({ "url": sink.url("/") })).await);
        }
        let sub = kept.as_ref().unwrap();
        sub.act(if build == release { "pause" } else { "resume" }).await;
        rig.api.publish("a", "x", "1").await;
        let (count, pending) = if build == release { (1, 1) } else { (2, 0) };
        sub.reaches(json!({ "increment_id": count, "pending": pending })).await;
        assert!(tokio::task::spawn_blocking(move || dev.stop(Signal::INT).success()).await.unwrap());
    }
    assert_eq!(sorted(sink.numbers()), [1, 2]);
    assert!(sink.hits().iter().all(|hit| hit.verifies(&kept.as_ref().unwrap().secret)));
}

#[tokio::test]
async fn the_migration_goes_on_after_kills_and_old_processes_stop_without_harm() {
    let redis = OwnRedis::start("");
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() % 7 > 0, 400)).forgetful();
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).built(Build::Format1).serve().await;
    let amqp = rig.amqp().await;
    let mut subs = Vec::new();
    for _ in 0..20 {
        subs.push(
            rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": [], "batch": { "max_events": 5 } })).await,
        );
    }
    for sub in &subs[2..] {
        sub.act("pause").await;
    }
    amqp.publish(counted("a", 1..=3000)).await;
    subs[0].settles(3000).await;
    subs[1].settles(3000).await;
    let before = subs[0].deliveries("").await;

    // The old process stays, while new ones are killed part of the way.
    rig = rig.built(Build::Current).with("listen", &format!("127.0.0.1:{}", new_port()));
    let marker = |rig: &Rig, field| rig.redis::<Option<String>>(&["HGET", &rig.key("a", "meta"), field]);
    for sid in [2, 6] {
        let mut new = rig.spawn(rig.command(&["scheduler"]));
        while marker(&rig, "migrated_sid").and_then(|text| text.parse().ok()) < Some(sid) {
            assert!(marker(&rig, "format").unwrap() != "3" && new.exited().is_none());
        }
        new.stop(Signal::KILL);
        assert_eq!(marker(&rig, "format").unwrap(), "1-to-2");
    }
    amqp.publish(counted("a", 3001..=3010)).await;
    until("the old one to be unready", async || rig.nodes[0].probe("/readyz").await.0 == 503).await;
    rig.start("scheduler").await;
    rig = rig.built(Build::Format1);
    says(run(rig.command(&["producer"]), b"").await.err, "Redis holds format 3");

    assert!(rig.stop("serve", Signal::TERM).await);
    let address = rig.api.base.replace("http://", "");
    let rig = rig.built(Build::Current).with("listen", &address).serve().await;
    subs[0].settles(3010).await;
    assert!(holds(&subs[0].deliveries("before=3001").await.into(), &before.into()));
    subs[19].act("resume").await;
    subs[19].settles(3010).await;
    for sub in &subs {
        sub.delete().await;
    }
    rig.forget_ids().await;
    until("every charge to be given back", async || !rig.redis::<bool>(&["EXISTS", &rig.key("a", "usage")])).await;
}

#[tokio::test]
async fn the_migration_from_format_2_goes_on_after_kills_and_charges_everything_once() {
    let redis = OwnRedis::start("appendfsync no");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).with("api_rate_limit", "100000").with("partitions", "1");
    let mut rig = rig.built(Build::Format2).running(&["api"]).await;
    let settings = json!({ "url": "http://127.0.0.1:9/" });
    let first = rig.api.subscribe("a", settings.clone()).await;
    rig.api.new_key("a").await;
    // A step covers a few hundred sids, whether their subscriptions are still there or not.
    let meta = format!("{}:{{0}}:meta", rig.namespace);
    redis.ask(&format!("HINCRBY {meta} sid_serial 400000"));
    let last = rig.api.subscribe("a", settings).await;
    assert!(rig.stop("api", Signal::TERM).await);

    rig = rig.built(Build::Current);
    let marker = |field| redis.query::<Option<String>>(&["HGET", &meta, field]).unwrap();
    for sid in [1000, 50_000] {
        let mut new = rig.spawn(rig.command(&["scheduler"]));
        while marker("migrated_sid").and_then(|text| text.parse().ok()) < Some(sid) {
            assert!(marker("format").unwrap() != "3" && new.exited().is_none());
        }
        new.stop(Signal::KILL);
        assert_eq!(marker("format").unwrap(), "2-to-3");
    }
    let rig = rig.serve().await;
    let charge = || {
        let usage: Vec<u8> = redis.query(&["HGET", &meta.replace("meta", "usage"), "a"]).unwrap();
        f64::from_be_bytes(usage[64..72].try_into().unwrap())
    };
    let with_two = charge();
    first.delete().await;
    assert_eq!(last.read().await["status"], "active");
    rig.api.subscribe("a", json!({ "url": "http://127.0.0.1:9/" })).await;
    // Each subscription that comes or goes also leaves a small note for producers.
    assert!(
        (with_two..with_two + 200.0).contains(&charge()) && (3000.0..6000.0).contains(&with_two),
        "{with_two}, then {}",
        charge()
    );
}

/// A delivery's request is signed when it is read, and some dialects put a random id in it.
pub fn timeless(mut answer: Value) -> Value {
    if let Some(fields) = answer.as_object_mut() {
        fields.remove("request");
    }
    answer
}
