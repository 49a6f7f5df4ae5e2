//! The client commands.

use crate::prelude::*;

async fn ok(rig: &Rig, arguments: &[&str]) -> String {
    let ran = run(rig.client(arguments), b"").await;
    assert!(ran.ok, "{arguments:?}: {}", ran.err);
    ran.out
}

async fn parsed(rig: &Rig, arguments: &[&str]) -> Value {
    serde_json::from_str(&ok(rig, &[arguments, &["--json"]].concat()).await).unwrap()
}

async fn fails(rig: &Rig, arguments: &[&str], input: &str) -> String {
    let ran = run(rig.client(arguments), input.as_bytes()).await;
    assert!(!ran.ok, "{arguments:?}: {}", ran.out);
    ran.err
}

#[tokio::test]
async fn tenants_events_and_portal_links_have_commands_of_their_own() {
    let rig = Rig::new().with("tenant", "acme").serve().await;
    ok(&rig, &["tenants", "set", "acme", "--name", "Acme Ltd", "--metadata", "plan=pro"]).await;
    assert_eq!(parsed(&rig, &["tenants", "show", "acme"]).await["metadata"], json!({ "plan": "pro" }));
    says(ok(&rig, &["tenants"]).await, "Acme Ltd");
    assert_eq!(ok(&rig, &["tenants"]).await, ok(&rig, &["keys", "tenants"]).await);
    says(ok(&rig, &["portal-link", "--read-only", "--return-url", "https://example.com/"]).await, "/portal/");
    assert_eq!(
        parsed(&rig, &["keys", "create", "--scopes", "publish,read", "--name", "CI"]).await["scopes"],
        json!(["read", "publish"])
    );
    ok(&rig, &["event-types", "set", "paid", "--description", "It was paid.", "--example", "{}"]).await;
    says(ok(&rig, &["event-types"]).await, "It was paid.");

    ok(&rig, &["publish", "paid", r#"{"n": 1.50}"#, "--id", "one", "--channel", "eu"]).await;
    until("the event", async || ok(&rig, &["events", "--channel", "eu", "--since", "1h"]).await.contains("one")).await;
    says(ok(&rig, &["events", "show", "one"]).await, "{\"n\": 1.50}\n\nIt matched no subscription.");
    ok(&rig, &["events", "erase", "one"]).await;
    says(ok(&rig, &["events", "show", "one"]).await, "The payload is erased.");
    ok(&rig, &["tenants", "delete", "acme"]).await;
    says(ok(&rig, &["events", "list"]).await, "The tenant `acme` has no events.");
}

#[tokio::test]
async fn subscriptions_deliveries_replay_and_keys_cover_the_api() {
    let rig = Rig::new().with("tenant", "a b").serve().await;
    let sink = Sink::new(|_| Reply::status(500).body("\u{1b}[2Jno"));
    let created = parsed(
        &rig,
        &["subscriptions", "create", &sink.url("/"), "--topic", "a.*,b", "--retry", "none", "--header", "X-Env: prod"],
    )
    .await;
    assert_eq!(
        (&created["tenant"], &created["topics"], &created["retry"]),
        (&json!("a b"), &json!(["a.*", "b"]), &json!([]))
    );
    let id = created["id"].as_str().unwrap();
    let sub = rig.api.subscriptions("a b").await.remove(0);
    says(ok(&rig, &["subscriptions"]).await, &format!("{id}  active  standard"));
    assert_eq!(
        parsed(&rig, &["subscriptions", "change", id, "--rate-limit", "50", "--unset", "headers"]).await["headers"],
        json!({})
    );
    says(fails(&rig, &["subscriptions", "change", id, "--timeout", "1"], "").await, "timeout: must be a duration");
    assert_eq!(parsed(&rig, &["subscriptions", "pause", id]).await["status"], "paused");
    assert_eq!(parsed(&rig, &["subscriptions", "resume", id]).await["status"], "active");
    assert_ne!(parsed(&rig, &["subscriptions", "rotate-secret", id]).await["secret"], created["secret"]);

    ok(&rig, &["subscriptions", "test", id]).await;
    says(ok(&rig, &["publish", "a.x", r#"{"n": 1.50}"#, "--id", "mine"]).await, "Published mine.");
    sub.settles(2).await;
    assert_eq!(parsed(&rig, &["deliveries", id, "--event-id", "mine"]).await[0]["increment_id"], 2);
    let shown = ok(&rig, &["deliveries", id, "2"]).await;
    assert!(shown.contains(r#"{"n": 1.50}"#) && shown.contains("[2Jno") && !shown.contains('\u{1b}'), "{shown}");
    sink.behave(|_| Reply::status(200));
    says(ok(&rig, &["replay", id, "--status", "failed", "--since", "1h"]).await, "Replaying 2 deliveries.");
    sub.settles(2).await;
    assert_eq!(ok(&rig, &["deliveries", id]).await.matches("delivered").count(), 2);
    says(fails(&rig, &["replay", id], "").await, "required");

    says(ok(&rig, &["keys", "portal-link", "--expires-in", "5m"]).await, "/portal/");
    let key = parsed(&rig, &["keys", "create"]).await;
    says(ok(&rig, &["keys"]).await, key["id"].as_str().unwrap());
    ok(&rig, &["subscriptions", "delete", id, "--token", key["secret"].as_str().unwrap()]).await;
    ok(&rig, &["keys", "delete", key["id"].as_str().unwrap()]).await;
    says(fails(&rig, &["subscriptions", "show", id], "").await, "there is no such subscription (404");
    says(ok(&rig, &["completions", "zsh"]).await, "rotate-secret");
}

#[tokio::test]
async fn publish_keeps_the_order_of_its_input_and_names_a_bad_line() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("default", json!({ "url": sink.url("/") })).await;
    says(fails(&rig, &["publish", "x"], "1\n2\n{oops}\n").await, "line 3: the record is not JSON");
    says(fails(&rig, &["publish", "x", "--file", "absent.json"], "").await, "cannot read absent.json");

    let lines: String = (1..=1500).map(|n| format!("{n}\r\n")).collect();
    std::fs::write(
        rig.folder.join("in.jsonl"),
        format!("\u{feff}{lines}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    says(ok(&rig, &["publish", "x", "--file", "in.jsonl", "--amqp"]).await, "Published 1500 events.");
    let records =
        r#"{"type": "y", "data": 1501} {"type": "y", "data": 0, "tenant": "other"} {"type": "y", "data": 1502}"#;
    assert!(run(rig.client(&["publish"]), records.as_bytes()).await.ok);
    sub.settles(1502).await;
    assert!(sink.hits().iter().all(|hit| hit.json()["data"] == hit.number()));
}

#[tokio::test]
async fn listen_verifies_and_shows_and_fills_gaps() {
    let rig = Rig::new().serve().await;
    let mut listener = rig.spawn(rig.client(&["listen", "--refuse-once", "2"]));
    let log = listener.log.clone();
    let printed =
        async |phrase: &str| until(phrase, async || std::fs::read_to_string(&log).unwrap().contains(phrase)).await;
    printed("Listening on").await;
    let sub = rig.api.subscriptions("default").await.remove(0);
    sub.patch(json!({ "retry": [] })).await.expect(200);
    rig.amqp().await.publish(counted("default", 1..=3)).await;
    printed("#3    count            {\"n\":3}  [signature verified").await;
    printed("gap: #2 is missing").await;
    printed("{\"n\":2}  [gap filled from the feed]").await;

    let forged = tallyhook_tests::Api::new(sub.read().await["url"].as_str().unwrap(), "");
    forged.call("POST", "/", json!({})).await.expect(401);
    printed("NOT VERIFIED").await;
    assert!(listener.stop(Signal::INT).success());
    assert!(rig.api.subscriptions("default").await.is_empty(), "it takes its subscription away");
}

#[tokio::test]
async fn rejected_lists_republishes_and_discards() {
    let mut rig = Rig::new().with("max_payload", "100").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let large = |id| Outgoing::new("big", format!("\"{}\"", "x".repeat(200))).tenant("a").id(id);
    let amqp = rig.amqp().await;
    amqp.publish([Outgoing::new("bad", "{"), large("one"), large("two")]).await;
    let listed = eventually("three rejections", async || {
        Some(parsed(&rig, &["rejected"]).await).filter(|all| all[2].is_object())
    })
    .await;
    says(ok(&rig, &["rejected"]).await, "too_large: the payload has 202 bytes; the limit is 100");

    rig.set("max_payload", "");
    rig.restart("serve", Signal::TERM).await;
    says(ok(&rig, &["rejected", "republish", listed[0]["id"].as_str().unwrap()]).await, "Republished 1 message.");
    assert_eq!(sink.wait(1).await[0].json()["id"], "two");
    says(fails(&rig, &["rejected", "republish", "rej_none"], "").await, "only 0 of the 1");
    until("the others to be back", async || amqp.depth("rejected").await == 2).await;
    says(ok(&rig, &["rejected", "republish", "--all"]).await, "Republished 2 messages.");
    sub.settles(2).await;
    until("the bad one to be rejected again", async || {
        parsed(&rig, &["rejected"]).await.as_array().unwrap().len() == 1
    })
    .await;
    says(ok(&rig, &["rejected", "discard", "--all"]).await, "Discarded 1 message.");
    says(ok(&rig, &["rejected"]).await, "Nothing has been rejected.");
}
