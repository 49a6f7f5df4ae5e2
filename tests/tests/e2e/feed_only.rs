//! Receiving with no public URL: subscriptions that have none, the feed's `wait`, and `listen --feed`.

use crate::prelude::*;
use tokio::task::JoinHandle;

/// Starts a read, and gives it time to begin waiting.
async fn start_waiting(rig: &Rig, sub: &Sub, token: &str, after: u64) -> JoinHandle<Answer> {
    let api = rig.api.with_token(token);
    let path = format!("{}/events?after={after}&wait=30s", sub.path);
    let reading = tokio::spawn(async move { api.get(&path).await });
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert!(!reading.is_finished());
    reading
}

#[tokio::test]
async fn a_subscription_with_no_url_keeps_its_events_for_the_feed_until_it_gets_one() {
    for rig in [Rig::new(), Rig::new().archived_in(&POSTGRES)] {
        let rig = rig.with("subscription_backlog", "2KB").serve().await;
        let sub = rig.api.subscribe("a", json!({})).await;
        rig.amqp().await.publish(counted("a", 1..=300)).await;
        sub.reaches(json!({ "increment_id": 300 })).await;
        sub.post("test", json!({})).await.expect(202);
        rig.history_leaves_redis("a").await;
        let wanted = json!({
            "url": null, "status": "active", "increment_id": 301, "pending": 0, "failed": 0, "failing_since": null, "held": null,
        });
        sub.reaches(wanted).await;
        let feed = sub.get("/events?limit=1000").await.expect(200);
        assert_eq!((feed["data"].as_array().unwrap().len(), &feed["data"][299]["data"]), (301, &json!({ "n": 300 })));
        assert_eq!(sub.get("/deliveries/7").await.expect(200)["attempts"], json!([]));
        assert_eq!(rig.metric("deliveries_skipped_total").await, 0.0);
        for action in ["pause", "replay", "recover"] {
            says(&sub.post(action, json!({})).await.expect(409)["detail"], "has no URL");
        }

        let sink = Sink::ok();
        sub.patch(json!({ "description": "still none", "url": null })).await.expect(200);
        sub.patch(json!({ "url": sink.url("/") })).await.expect(200);
        rig.api.publish("a", "x", "1").await;
        sink.wait(1).await;
        sub.post("replay", json!({ "from": 7, "to": 7 })).await.expect(202);
        sink.wait(2).await;
        sub.reaches(json!({ "pending": 0, "delivered": 302 })).await;
        assert_eq!(sink.numbers(), [302, 7]);
        assert_eq!(sub.patch(json!({ "url": null })).await.expect(200)["url"], sink.url("/"));
    }
}

#[tokio::test]
async fn it_comes_back_with_its_events_and_no_url_after_redis_is_lost() {
    let mut redis = OwnRedis::volatile("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).archived_in(&POSTGRES).serve().await;
    let sub = rig.api.subscribe("a", json!({})).await;
    rig.amqp().await.publish(counted("a", 1..=50)).await;
    sub.settles(50).await;
    rig.is_copied().await;
    redis.replace(None);
    rig.amqp().await.publish(counted("a", 51..=60)).await;
    let numbers = async || sub.get("/events").await.json["data"].as_array().map(Vec::len);
    until("the whole feed", async || numbers().await == Some(60)).await;
    sub.reaches(json!({ "url": null, "increment_id": 60, "pending": 0, "last_sent_at": null })).await;
}

#[tokio::test]
async fn a_reader_waits_for_the_next_event_and_no_longer_than_it_may() {
    let mut rig = Rig::new().split().await;
    let sub = rig.api.subscribe("a", json!({ "topics": ["mine"] })).await;
    rig.api.subscribe("a", json!({ "topics": ["other"] })).await;
    let began = Instant::now();
    assert_eq!(sub.get("/events?wait=300ms").await.expect(200), json!({ "data": [], "head": 0, "oldest": 1 }));
    assert!(began.elapsed() >= Duration::from_millis(300));
    for wait in ["31s", "soon"] {
        assert_eq!(sub.get(&format!("/events?wait={wait}")).await.expect(422)["field"], "wait");
    }

    // Were it to sit out its time, it would still have the event, so the next one is published only once it is back.
    let began = Instant::now();
    for count in 0..8 {
        let reading = start_waiting(&rig, &sub, &sub.feed_token, count).await;
        rig.api.publish("a", "other", "0").await;
        rig.api.publish("a", "mine", &count.to_string()).await;
        assert_eq!(reading.await.unwrap().expect(200)["data"][0]["data"], count);
        assert_eq!(sub.get("/events?wait=30s&after=99").await.expect(200)["head"], count + 1);
    }
    assert!(began.elapsed() < tallyhook_tests::PATIENCE);

    let reading = start_waiting(&rig, &sub, &sub.feed_token, 8).await;
    assert!(rig.stop("api", Signal::TERM).await);
    assert_eq!(reading.await.unwrap().expect(200)["data"], json!([]));
}

#[tokio::test]
async fn credentials_that_end_during_a_wait_get_no_event() {
    let rig = Rig::new().serve().await;
    let sub = rig.api.subscribe("a", json!({})).await;
    let (key, secret) = rig.api.new_key("a").await;
    let by_token = start_waiting(&rig, &sub, &sub.feed_token, 0).await;
    let by_key = start_waiting(&rig, &sub, &secret, 0).await;
    sub.post("rotate-secret", json!({ "feed_token": true })).await.expect(200);
    rig.api.call("DELETE", &format!("/v1/tenants/a/keys/{key}"), Value::Null).await.expect(204);
    rig.api.publish("a", "x", "1").await;
    for reading in [by_token, by_key] {
        reading.await.unwrap().expect(401);
    }
}

#[tokio::test]
async fn a_reader_hears_of_a_deletion_before_its_wait_is_over() {
    let rig = Rig::new().serve().await;
    let sub = rig.api.subscribe("a", json!({})).await;
    let began = Instant::now();
    let reading = start_waiting(&rig, &sub, &sub.feed_token, 0).await;
    rig.api.call("DELETE", &sub.path, Value::Null).await.expect(204);
    reading.await.unwrap().expect(404);
    assert!(began.elapsed() < Duration::from_secs(30));
}

#[tokio::test]
async fn readers_who_wait_share_their_connections_and_their_scripts() {
    let redis = OwnRedis::start("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).running(&["api", "producer"]).await;
    let mut readers = Vec::new();
    let clients = || redis.ask("CLIENT LIST").lines().count();
    let warm = rig.api.subscribe("a", json!({})).await;
    rig.api.publish("a", "x", "0").await;
    warm.settles(1).await;
    let before = clients();
    for _ in 0..200 {
        let sub = rig.api.subscribe("a", json!({})).await;
        readers.push(tokio::spawn(async move {
            loop {
                let page = sub.get("/events?wait=30s").await.expect(200);
                if page["head"] == 1 {
                    return page;
                }
            }
        }));
    }
    let scripts = || {
        let stats = redis.ask("INFO commandstats");
        stats.split("cmdstat_fcall:calls=").nth(1).unwrap().split(',').next().unwrap().parse::<u64>().unwrap()
    };
    let is_quiet = async || {
        let first = scripts();
        tokio::time::sleep(Duration::from_secs(1)).await;
        scripts() - first < 100
    };
    until("a second with fewer scripts than half the readers", is_quiet).await;
    assert!(clients() < before + 5 && readers.iter().all(|reader| !reader.is_finished()));
    rig.api.publish("a", "x", "1").await;
    for reader in readers {
        assert_eq!(reader.await.unwrap()["data"][0]["data"], 1);
    }
}

#[tokio::test]
async fn listen_forwards_a_feed_in_order_with_real_signatures_and_no_other_credential() {
    let rig = Rig::new().serve().await;
    let made = run(rig.client(&["subscriptions", "create", "--no-url", "--tenant", "a", "--json"]), b"").await;
    let made: Value = serde_json::from_str(&made.out).unwrap();
    let [secret, token] = ["secret", "feed_token"].map(|name| made[name].as_str().unwrap());
    let sub = &rig.api.subscriptions("a").await[0];
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() != 2 || hit.attempt > 1, 500));
    let listen = |token: &str, secret: &str| {
        let mut command = rig.command(&["listen", "--feed", &sub.feed_url(), "--feed-token", token]);
        command.args(["--secret", secret, "--forward", &sink.url("/hooks")]).env_clear();
        command
    };
    let payload = r#"{"n": 12345678901234567890123, "a": "\u00e9"}"#;
    rig.api.publish("a", "early", payload).await;
    let _listening = rig.spawn(listen(token, secret));
    sink.wait(1).await;
    rig.amqp().await.publish(counted("a", 2..=4)).await;
    let hits = sink.wait(5).await;
    assert_eq!(sink.numbers(), [1, 2, 2, 3, 4]);
    assert!(hits.iter().all(|hit| hit.verifies(secret) && hit.path == "/hooks"));
    assert_eq!(hits[1].header("webhook-id"), hits[2].header("webhook-id"));
    says(sub.get("/events?limit=1").await.text, hits[0].text());
    says(hits[0].text(), payload);

    for (token, secret, cause) in
        [("thf_wrong", secret, "not the subscription's feed token"), (token, "whsec_", "--secret must be")]
    {
        let ran = run(listen(token, secret), b"").await;
        says(&ran.err, cause);
        assert!(!ran.ok);
    }
    let page = Sink::new(|_| Reply::status(200).body("<html>Sign in</html>"));
    let mistakes = [
        (page.url("/events"), vec![token], "something other than a feed"),
        (sub.feed_url(), vec![""], "--feed-token is empty"),
        (sub.feed_url(), vec![token, "--secret", secret], "needs --forward"),
    ];
    for (url, rest, cause) in mistakes {
        let mut command = rig.command(&["listen", "--feed", &url, "--feed-token"]);
        command.args(rest);
        says(run(command, b"").await.err, cause);
    }
    says(run(rig.client(&["subscriptions", "create", "--file", "-"]), b"{}").await.err, "add --no-url");
}
