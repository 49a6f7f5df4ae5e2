//! No credential leads to more than it was given, and none outlives what it came from.

use crate::prelude::*;
use tallyhook_tests::{Api, Browser};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const SVIX: &str = "/compat/svix/api/v1";
const COURIER: &str = "/compat/courierinvoice/v2/records/webhooks";

async fn key(rig: &Rig, tenant: &str, terms: Value) -> Api {
    let key = rig.api.call("POST", &format!("/v1/tenants/{tenant}/keys"), terms).await.expect(201);
    rig.api.with_token(key["secret"].as_str().unwrap())
}

#[tokio::test]
async fn a_subscription_that_signs_with_a_key_gives_it_to_no_other_key() {
    let rig = Rig::new().serve().await;
    let (_, secret) = rig.api.new_key("a").await;
    let maker = rig.api.with_token(&secret);
    let record = json!({ "Protocol": "http", "Listener": "user:hush@127.0.0.1:9/in?token=hush", "Events": "x" });
    let index = maker.call("POST", COURIER, record).await.expect(200);
    let path = format!("{}/secret", rig.api.subscriptions("a").await[0].path);
    let brief = key(&rig, "a", json!({ "expires_in": "1h" })).await;
    let subscription = path.trim_end_matches("/secret");
    brief.call("PATCH", subscription, json!({ "secret": "********" })).await.expect(200);
    for (api, shown) in [(&brief, "********"), (&maker, &secret), (&rig.api, &secret)] {
        assert_eq!(api.get(&path).await.expect(200)["secret"], shown);
    }

    let change = json!({ "listener": "127.0.0.1:9/new?token=hush" });
    maker.call("PUT", &format!("{COURIER}/{index}"), change).await.expect(200);
    let listed = async || rig.api.get("/v1/tenants/a/events").await.json["data"].as_array().cloned();
    let events = eventually("both events", async || listed().await.filter(|events| events.len() == 2)).await;
    for event in events {
        let whole = rig.api.get(&format!("/v1/tenants/a/events/{}", event["id"].as_str().unwrap())).await.text;
        assert!(whole.contains("127.0.0.1:9") && !whole.contains("hush"), "{whole}");
    }
}

#[tokio::test]
async fn a_reader_sees_responses_but_no_credential_that_they_quote() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|_| Reply::status(400).body("no token first or second here"));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/?token=first"), "retry": [] })).await;
    let reader = key(&rig, "a", json!({ "scopes": ["read"] })).await;
    let response = async |api: &Api, number: u64| {
        sub.attempted(number, 1).await;
        api.get(&format!("{}/deliveries/{number}", sub.path)).await.expect(200)["attempts"][0]["response"].take()
    };
    rig.api.publish("a", "x", "1").await;
    assert_eq!(response(&reader, 1).await, "no token ******** or second here");
    sub.patch(json!({ "url": sink.url("/?token=second") })).await.expect(200);
    rig.advance(Span::seconds(1));
    rig.api.publish("a", "x", "2").await;
    assert_eq!(response(&reader, 2).await, "no token first or ******** here");
    assert_eq!(response(&reader, 1).await, "********", "it may quote a credential that is no longer known");
    assert_eq!(response(&rig.api, 1).await, "no token first or second here");
}

#[tokio::test]
async fn reading_a_tenant_as_an_application_saves_nothing() {
    let rig = Rig::new().serve().await;
    let reader = key(&rig, "x@example.com", json!({ "scopes": ["read"] })).await;
    let path = format!("{SVIX}/app/x@example.com");
    let first = reader.get(&path).await.expect(200);
    assert_eq!(reader.get(&path).await.expect(200), first);
    assert_eq!(rig.api.get(&format!("{SVIX}/app")).await.expect(200)["data"], json!([]));
    rig.api.call("PUT", "/v1/tenants/x@example.com", json!({ "name": "X" })).await.expect(200);
    assert_eq!(reader.get(&path).await.expect(200)["name"], "X");
}

#[tokio::test]
async fn logging_out_ends_the_visits_that_the_link_began() {
    let rig = Rig::new().serve().await;
    rig.api.call("POST", &format!("{SVIX}/app"), json!({ "name": "A", "uid": "a" })).await.expect(201);
    let mut visits = Vec::new();
    for _ in 0..2 {
        let link = rig.api.call("POST", &format!("{SVIX}/auth/app-portal-access/a"), json!({})).await.expect(200);
        let token = link["token"].as_str().unwrap().to_owned();
        visits.push((Browser::at_portal(&rig.api, &token).await, token));
    }
    rig.api.with_token(&visits[0].1).call("POST", &format!("{SVIX}/auth/logout"), Value::Null).await.expect(204);
    assert_eq!(visits[0].0.get("/console/tenants/a").await.status, 401);
    assert_eq!(visits[1].0.get("/console/tenants/a").await.status, 200);
}

#[tokio::test]
async fn two_callers_with_one_idempotency_key_each_send_their_own_message() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "dialect": "svix" })).await;
    let callers = [rig.api.clone(), key(&rig, "a", json!({ "scopes": ["publish"] })).await];
    let send = async |caller: usize, key: &str, payload: &Value| {
        let request = callers[caller].request("POST", &format!("{SVIX}/app/a/msg")).header("idempotency-key", key);
        Answer::of(request.json(&json!({ "eventType": "x", "payload": payload }))).await.unwrap().expect(202)
    };
    let mut sent = Vec::new();
    for key in ["own", "auto_1"] {
        for caller in 0..2 {
            let payload = json!({ "key": key, "caller": caller });
            let reply = send(caller, key, &payload).await;
            assert_eq!(reply["payload"], payload);
            sent.push((caller, key, reply));
        }
    }
    sub.settles(4).await;
    rig.advance(Span::minutes(2));
    for (caller, key, reply) in &sent {
        assert_eq!(&send(*caller, key, &reply["payload"]).await, reply);
    }
    rig.api.publish("a", "last", "{}").await;
    assert_eq!(sub.settles(5).await["events_sent"], 5);
    assert_eq!(sub.get("/deliveries/5").await.expect(200)["type"], "last");
}

#[tokio::test]
async fn a_sign_in_does_not_pass_to_the_next_key_with_its_id() {
    let rig = Rig::new().serve().await;
    let terms = json!({ "id": "the-same-id", "secret": "the-very-same-secret" });
    let rpc = async |request: Value| rig.api.call("POST", "/compat/shipstream/api/jsonrpc", request).await.expect(200);
    let mut owner = "a";
    key(&rig, owner, terms.clone()).await;
    for next_owner in ["a", "b"] {
        let session =
            rpc(json!({ "method": "login", "params": [terms["id"], terms["secret"]] })).await["result"].take();
        let list = json!({ "method": "call", "params": [session, "webhook.list", []] });
        assert_eq!(rpc(list.clone()).await["result"], json!([]));
        rig.api.call("DELETE", &format!("/v1/tenants/{owner}/keys/the-same-id"), Value::Null).await.expect(204);
        key(&rig, next_owner, terms.clone()).await;
        says(&rpc(list).await["error"]["message"], "the session has expired");
        owner = next_owner;
    }
}

#[tokio::test]
async fn a_request_that_is_held_open_ends_with_its_key() {
    let rig = Rig::new().serve().await;
    let (_, secret) = rig.api.new_key("a").await;
    let body = json!({ "url": "http://127.0.0.1:9/" }).to_string();
    let head = format!(
        "POST /v1/tenants/a/subscriptions HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {secret}\r\n\
         expect: 100-continue\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    let mut stream = tokio::net::TcpStream::connect(rig.api.base.replace("http://", "")).await.unwrap();
    let mut exchange = async |text: &str| {
        stream.write_all(text.as_bytes()).await.unwrap();
        let mut answer = [0; 1024];
        let length = stream.read(&mut answer).await.unwrap();
        String::from_utf8_lossy(&answer[..length]).into_owned()
    };
    says(exchange(&head).await, "100 Continue");
    rig.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    // Only a body that is slow has its credentials checked again.
    tokio::time::sleep(Duration::from_millis(50)).await;
    says(exchange(&body).await, "401 Unauthorized");
}

#[tokio::test]
async fn readers_cannot_push_out_a_visitor_who_may_manage() {
    let rig = Rig::new().with("api_rate_limit", "100000").serve().await;
    let link = async |terms: Value| {
        let link = rig.api.call("POST", "/v1/tenants/a/portal-links", terms).await.expect(201);
        link["url"].as_str().unwrap().rsplit('/').next().unwrap().to_owned()
    };
    let owner = Browser::at_portal(&rig.api, &link(json!({ "expires_in": "1h" })).await).await;
    let path = format!("/portal/{}", link(json!({ "expires_in": "2h", "read_only": true })).await);
    for _ in 0..11 {
        for answer in futures_util::future::join_all((0..100).map(|_| rig.api.get(&path))).await {
            assert_eq!(answer.status, 303, "{}", answer.text);
        }
    }
    assert_eq!(owner.get("/console/tenants/a").await.status, 200);
}

#[tokio::test]
async fn two_keys_may_publish_with_the_same_idempotency_key() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("acme", json!({ "url": sink.url("/") })).await;
    for caller in 0..2 {
        let api = rig.api.with_token(&rig.api.new_key("acme").await.1);
        for _ in 0..2 {
            let request = api.request("POST", "/v1/tenants/acme/events").header("idempotency-key", "same");
            Answer::of(request.body(json!({ "type": "x", "data": caller }).to_string())).await.unwrap().expect(202);
        }
    }
    rig.metric_reaches("events_repeated_total", 2.0).await;
    sub.settles(2).await;
}
