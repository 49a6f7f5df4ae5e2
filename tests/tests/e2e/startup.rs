//! What a process checks as it starts, and what it reports while it runs.

use crate::prelude::*;
use tallyhook_tests::rig::{ADMIN_TOKEN, MASTER_KEY};

async fn refusal(rig: &Rig, arguments: &[&str]) -> String {
    let ran = run(rig.command(arguments), b"").await;
    assert!(!ran.ok, "{}", ran.out);
    ran.err
}

#[tokio::test]
async fn a_redis_that_can_evict_stops_it_and_one_that_does_not_sync_gets_a_warning() {
    let redis = OwnRedis::start("maxmemory-policy allkeys-lru\nappendfsync everysec");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url());
    says(refusal(&rig, &["serve"]).await, "Set `maxmemory-policy noeviction`");
    redis.query::<()>(&["CONFIG", "SET", "maxmemory-policy", "noeviction"]).unwrap();
    let rig = rig.serve().await;
    assert!(rig.logs().lines().any(|line| line.contains("WARN") && line.contains("Set `appendfsync always`")));
}

#[tokio::test]
async fn wrong_settings_are_named_together_with_their_causes() {
    let rig = Rig::new()
        .with("admin_token", "too-short")
        .with("master_key", "")
        .with("retention", "3")
        .with("allow_networks", "10.0.0.0/8,lan");
    let said = refusal(&rig.with("redis_url", "http://:hush@h"), &["serve"]).await;
    for phrase in [
        "TALLYHOOK_ADMIN_TOKEN must have at least 16",
        "TALLYHOOK_MASTER_KEY is required",
        "TALLYHOOK_RETENTION must be a duration",
        "TALLYHOOK_ALLOW_NETWORKS has \"lan\"",
        "TALLYHOOK_REDIS_URL must start with redis://",
    ] {
        says(&said, phrase);
    }
    assert!(!said.contains("hush") && !said.contains("too-short"));
}

#[tokio::test]
async fn settings_come_from_a_file_however_it_was_saved_and_the_environment_wins() {
    let mut rig = Rig::new().with("admin_token", "").with("master_key", "").with("port", "tcp://set-by-kubernetes");
    let file = rig.folder.join("settings.toml");
    rig.set("config", file.to_str().unwrap());
    std::fs::write(&file, "retentoin = \"1h\"\n").unwrap();
    says(refusal(&rig, &["api"]).await, "`retentoin` in");
    std::fs::write(&file, "\nadmin_token = hush-hush\n").unwrap();
    let said = refusal(&rig, &["api"]).await;
    assert!(said.contains("line 2") && !said.contains("hush"), "{said}");

    std::fs::write(rig.folder.join("key"), format!("\u{feff}{MASTER_KEY}\r\n")).unwrap();
    let text = "\u{feff}admin_token = \"0000000000000007\"\r\nmaster_key_file = \"key\"\r\nlisten = \"127.0.0.1:1\"\r\ndns_servers = [\"127.0.0.1\"]\r\n";
    std::fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    rig.start("api").await;
    rig.api.with_token("0000000000000007").get("/v1/tenants").await.expect(200);
    says(rig.logs(), "TALLYHOOK_PORT is not a setting");
}

#[tokio::test]
async fn the_master_key_must_fit_and_can_be_changed() {
    const NEW: &str = "YW5vdGhlciBtYXN0ZXIga2V5IGZvciB0aGUgdGVzdHM=";
    let mut rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    rig.stop("serve", Signal::TERM).await;
    rig.set("master_key", NEW);
    says(refusal(&rig, &["serve"]).await, "TALLYHOOK_MASTER_KEY is not the key");

    rig.set("previous_master_key", MASTER_KEY);
    rig.start("serve").await;
    rig.set("previous_master_key", "");
    rig.restart("serve", Signal::TERM).await;
    rig.api.publish("a", "x", "1").await;
    assert!(sink.wait(1).await[0].verifies(&sub.secret));
    rig.set("master_key", MASTER_KEY);
    says(refusal(&rig, &["deliverer"]).await, "TALLYHOOK_MASTER_KEY is not the key");
    says(refusal(&rig.with("master_key", NEW).with("partitions", "8"), &["deliverer"]).await, "must stay 16");
}

#[tokio::test]
async fn no_secret_appears_in_redis_logs_errors_or_metrics() {
    let redis = OwnRedis::start("");
    let rig =
        Rig::on(&RABBIT.setup.url(), &redis.url()).with("log_level", "debug").with("log_format", "json").serve().await;
    let url = format!("http://hush-user:hush-word@127.0.0.1:{}/hush-path?token=hush-query", new_port());
    let sub = rig.api.subscribe("a", json!({ "url": url, "headers": { "X-Plain": "hush-header" }, "retry": [] })).await;
    let (_, key) = rig.api.new_key("a").await;
    rig.api.with_token(&key).publish("a", "x", "1").await;
    assert_eq!(sub.settles(1).await["last_error"], "connection refused");

    // The append-only file has everything that was ever written.
    let files = std::fs::read_dir(redis.setup.folder.join("appendonlydir")).unwrap().flatten();
    let written: String =
        files.map(|file| String::from_utf8_lossy(&std::fs::read(file.path()).unwrap()).into_owned()).collect();
    says(&written, &sub.id);
    let logs = rig.logs();
    assert!(
        logs.lines().all(|line| serde_json::from_str::<Value>(line).is_ok_and(|line| line["level"].is_string())),
        "{logs}"
    );
    says(&logs, "\"message\":\"attempt\"");
    for place in [written, logs, sub.get("/deliveries").await.text, rig.nodes[0].probe("/metrics").await.1] {
        for secret in ["hush-", &sub.secret[6..], &sub.feed_token, &key, ADMIN_TOKEN, MASTER_KEY] {
            assert!(!place.contains(secret), "{secret} is in {place}");
        }
    }
}

#[tokio::test]
async fn roles_wait_for_redis_and_reconnect_by_themselves() {
    let mut redis = OwnRedis::start("");
    let sink = Sink::ok();
    redis.kill();
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url());
    rig.launch("serve");
    for delivered in 1..=2 {
        until("readiness to name Redis", async || {
            rig.nodes[0].probe("/readyz").await.1.contains("Redis is unavailable")
        })
        .await;
        assert_eq!((rig.nodes[0].probe("/readyz").await.0, rig.nodes[0].probe("/healthz").await.0), (503, 200));
        assert_eq!(rig.metric("connected{server=\"redis\"}").await, 0.0);
        rig.api.get("/v1/tenants/a/subscriptions").await.expect(503);
        redis.revive();
        rig.ready().await;
        // It has a connection of its own, which may come back a moment later.
        until("the API", async || rig.api.get("/v1/tenants/a/subscriptions").await.status == 200).await;
        let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "topics": [delivered.to_string()] })).await;
        rig.api.publish("a", &delivered.to_string(), "1").await;
        sub.settles(1).await;
        assert_eq!(sink.count(), delivered);
        redis.kill();
    }
}

#[tokio::test]
async fn the_console_keeps_its_cookie_and_token_safe_and_says_when_the_store_is_down() {
    let mut redis = OwnRedis::start("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url())
        .with("public_url", "https://hooks.example/base/")
        .running(&["api"])
        .await;
    assert!(
        !rig.api.get(&format!("/signin?token={ADMIN_TOKEN}")).await.headers.contains_key("set-cookie"),
        "only `dev` signs in by link"
    );
    let link = rig.api.call("POST", "/v1/tenants/a/portal-links", Value::Null).await.expect(201);
    let entered = rig.api.get(link["url"].as_str().unwrap().strip_prefix("https://hooks.example/base").unwrap()).await;
    let cookie = entered.headers["set-cookie"].to_str().unwrap();
    assert!(cookie.ends_with("HttpOnly; SameSite=Lax; Secure") && entered.headers["location"] == "/base/", "{cookie}");
    let page = async || Answer::of(rig.api.bare("GET", "/console/tenants/a").header("cookie", cookie)).await.unwrap();
    says(page().await.headers["content-security-policy"].to_str().unwrap(), "default-src 'none'");
    assert_eq!(page().await.status, 200);
    rig.advance(Span::hours(1));
    assert_eq!(page().await.status, 401);
    redis.kill();
    says(page().await.text, "The service cannot reach its data");
}

#[tokio::test]
async fn it_runs_on_a_redis_that_refuses_functions_or_is_too_full_to_load_them() {
    let sink = Sink::ok();
    for rights in ["-fcall -function", "-function", ""] {
        let redis = OwnRedis::start(&format!("user default on nopass ~* &* +@all {rights}"));
        let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).running(&["api", "producer"]).await;
        let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
        rig.amqp().await.publish([counted("a", 1..=20), counted("b", 1..=20)].concat()).await;
        sub.reaches(json!({ "pending": 20 })).await;
        if rights.is_empty() {
            // In this order, or a running role could load the library again in between.
            redis.ask("CONFIG SET maxmemory 1");
            redis.ask("FUNCTION FLUSH");
        }
        rig.start("deliverer").await;
        assert_eq!(sub.settles(20).await["events_sent"], 20, "{rights}");
        says(redis.ask("INFO commandstats"), "cmdstat_evalsha");
    }
}
