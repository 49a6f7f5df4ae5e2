//! The vendors' management APIs: each kind of request that they document, and its errors.

use crate::prelude::*;
use hmac::{KeyInit, Mac};
use tallyhook_tests::Api;

const NOWHERE: &str = "http://127.0.0.1:1/hook";
/// Loopback, but outside what the rig allows.
const FORBIDDEN: &str = "http://127.0.0.2:1/hook";

async fn rpc(api: &Api, method: &str, parameters: Value) -> Value {
    let request = api.bare("POST", "/compat/shipstream/api/jsonrpc/");
    Answer::of(request.json(&json!({ "jsonrpc": 2.0, "id": 1234, "method": method, "params": parameters })))
        .await
        .unwrap()
        .expect(200)
}

#[tokio::test]
async fn shipstream_json_rpc() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let (id, secret) = rig.api.new_key("a").await;
    assert_eq!(rpc(&rig.api, "login", json!([id, "wrong"])).await["error"]["code"], -32002);
    let session = rpc(&rig.api, "login", json!([id, secret])).await["result"].clone();
    assert_eq!(hex::decode(session.as_str().unwrap()).unwrap().len(), 16);
    let call = async |method: &str, arguments| {
        rpc(&rig.api, "call", json!([session, format!("webhook.{method}"), arguments])).await
    };

    let lines = "X-B:  2\r\nX-A: 1";
    let data = json!({ "is_active": "1", "topics": ["order:created", "order:canceled"], "url": sink.url("/"), "extra_headers": lines, "secret_key": "k3y" });
    assert_eq!(
        call("create", json!([data])).await,
        json!({ "jsonrpc": 2.0, "id": 1234, "error": null, "result": true })
    );
    call("create", json!([{ "is_active": 0, "topics": "a, b", "url": NOWHERE }])).await;
    rig.api.subscribe("a", json!({ "url": NOWHERE, "topics": ["z"] })).await;
    rig.api.publish("a", "order:created", "{}").await;
    assert_eq!(sink.wait(1).await[0].header("x-b"), "2");
    let expected = json!({
        "webhook_id": 1, "increment_id": 1, "is_active": 1, "topics": "order:created,order:canceled", "url": sink.url("/"),
        "extra_headers": lines, "secret_key": "k3y",
    });
    assert_eq!(call("list", json!([])).await["result"][0], expected);

    let active = async || {
        call("list", json!([])).await["result"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["is_active"].clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(active().await, [1, 0]);
    for (arguments, after) in [
        (json!(["b", 1]), [1, 1]),
        (json!([{ "status": "0" }]), [0, 0]),
        (json!([{ "status": true, "webhook_id": 1 }]), [1, 0]),
    ] {
        assert_eq!(call("update_status", arguments).await["result"], true);
        assert_eq!(active().await, after);
    }
    assert_eq!(call("delete", json!([2])).await["result"], true);
    for (method, arguments, code, cause) in [
        ("delete", json!([2]), -32103, "no such webhook"),
        ("delete", json!([3]), -32103, "no such webhook"),
        ("delete", json!([]), -32006, "id is required"),
        ("update_status", json!(["nope", 1]), -32100, "for that topic"),
        ("update_status", json!(["order:created", 7]), -32100, "0 or 1"),
        ("create", json!([{ "topics": "a" }]), -32101, "url: is required"),
        ("create", json!([{ "topics": "a", "url": FORBIDDEN }]), -32101, "not public"),
        (
            "create",
            json!([{ "topics": "a", "url": NOWHERE, "extra_headers": "x-plugin-hmac-sha256: 1" }]),
            -32101,
            "extra_headers.x-plugin",
        ),
        ("explode", json!([]), -32003, "webhook.list"),
    ] {
        let error = &call(method, arguments).await["error"];
        assert_eq!(error["code"], code, "{error}");
        says(&error["message"], cause);
    }
    let post = |body: &'static str| {
        rig.api.bare("POST", "/compat/shipstream/api/jsonrpc").basic_auth(&id, Some(&secret)).body(body)
    };
    let by_basic = post(r#"{"jsonrpc": "2.0", "method": "call", "params": [null, "webhook.list"]}"#);
    assert_eq!(Answer::of(by_basic).await.unwrap().expect(200)["result"][0]["webhook_id"], 1);
    assert_eq!(Answer::of(post("")).await.unwrap().expect(200)["error"]["code"], -32600);
    assert_eq!(Answer::of(post("{")).await.unwrap().expect(200)["error"]["code"], -32700);
    rig.advance(Span::hours(24));
    assert_eq!(call("list", json!([])).await["error"]["code"], -32005);
}

#[tokio::test]
async fn a_tenant_has_a_limit_on_subscriptions_in_every_api() {
    let rig = Rig::new().with("subscriptions_per_tenant", "1").running(&["api"]).await;
    let (id, secret) = rig.api.new_key("a").await;
    rig.api.subscribe("a", json!({ "url": NOWHERE })).await;
    says(&rig.api.try_subscribe("a", json!({ "url": NOWHERE })).await.expect(422)["detail"], "the limit");
    let session = rpc(&rig.api, "login", json!([id, secret])).await["result"].clone();
    let refused = rpc(&rig.api, "call", json!([session, "webhook.create", [{ "topics": "a", "url": NOWHERE }]])).await;
    assert_eq!(refused["error"]["code"], -32106);
}

#[tokio::test]
async fn quaderno_rest() {
    let rig = Rig::new().with("quaderno_encoding", "form").serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.path != "/missing" && hit.number() != 2, 404));
    let (_, secret) = rig.api.new_key("a").await;
    let call = async |method, path: &str, body: Value| {
        let request = rig.api.bare(method, &format!("/compat/quaderno/api{path}")).basic_auth(&secret, Some("x"));
        Answer::of(request.json(&body)).await.unwrap()
    };
    call("GET", "/ping", Value::Null).await.expect(200);
    assert!(
        rig.api.with_token("nope").get("/compat/quaderno/api/webhooks.json").await.expect(401)["errors"].is_object()
    );
    for (body, field, cause) in [
        (
            json!({ "url": sink.url("/missing"), "events_types": ["a"] }),
            "url",
            "HEAD request with 200: it answered 404",
        ),
        (json!({ "url": NOWHERE, "events_types": ["a"] }), "url", "connection refused"),
        (json!({ "url": FORBIDDEN, "events_types": ["a"] }), "url", "not public"),
        (json!({ "url": sink.url("/") }), "events_types", "is required"),
        (json!({ "url": sink.url("/"), "events_types": [] }), "events_types", "1 to 500"),
    ] {
        says(&call("POST", "/webhooks.json", body).await.expect(422)["errors"][field], cause);
    }
    let created = call("POST", "/webhooks.json", json!({ "url": sink.url("/"), "events_types": ["invoice.created"] }))
        .await
        .expect(201);
    assert_eq!(
        (&created["id"], created["auth_key"].as_str().unwrap().len(), &created["events_sent"]),
        (&json!(1), 22, &Value::Null)
    );
    assert_eq!(call("GET", "/webhooks", Value::Null).await.expect(200), json!([created]));

    let sub = rig.api.subscriptions("a").await.remove(0);
    for (number, error) in [(1, Value::Null), (2, json!("answered 404 Not Found"))] {
        rig.api.publish("a", "invoice.created", "{}").await;
        sub.attempted(number, 1).await;
        let live = call("GET", "/webhooks/1.json", Value::Null).await.expect(200);
        assert_eq!(
            (&live["events_sent"], &live["last_error"], live["last_sent_at"].as_str().unwrap().len()),
            (&json!(1), &error, 20)
        );
    }
    assert_eq!(sink.hits().pop().unwrap().text(), "event_type=invoice.created&data=%7B%22object%22%3A%7B%7D%7D");

    call("PUT", "/webhooks/1.json", json!({ "url": sink.url("/missing") })).await.expect(422);
    let updated =
        call("PUT", "/webhooks/1", json!({ "events_types": ["contact.updated"], "options": { "signature": "body" } }))
            .await
            .expect(200);
    assert_eq!((&updated["events_types"], &updated["url"]), (&json!(["contact.updated"]), &created["url"]));
    assert_eq!(sub.read().await["options"], json!({ "encoding": "form", "signature": "body" }));
    assert_eq!(sub.patch(json!({ "options": {} })).await.expect(200)["options"], json!({ "encoding": "form" }));
    call("DELETE", "/webhooks/1.json", Value::Null).await.expect(204);
    call("GET", "/webhooks/1.json", Value::Null).await.expect(404);
}

#[tokio::test]
async fn rotageek_rest() {
    let rig = Rig::new().running(&["api"]).await;
    let client = rig.api.with_token(&rig.api.new_key("a").await.1);
    let create = async |event, secret: &str| {
        client
            .call("POST", "/compat/rotageek/webhooks/", json!({ "eventName": event, "URI": NOWHERE, "Secret": secret }))
            .await
    };
    let raced = futures_util::future::join_all((0..8).map(|_| create("UsersChanged", "12345678"))).await;
    assert_eq!(
        sorted(raced.iter().map(|answer| answer.status.into()).collect()),
        [201, 409, 409, 409, 409, 409, 409, 409]
    );
    for length in [7, 257] {
        says(&create("GapsChanged", &"é".repeat(length)).await.expect(422)["Message"], "Secret: must have 8 to 256");
    }
    let second = json!({ "Id": 2, "EventName": "GapsChanged", "Uri": NOWHERE });
    assert_eq!(create("GapsChanged", &"é".repeat(256)).await.expect(201), second);
    assert_eq!(client.get("/compat/rotageek/api/v1/webhooks").await.expect(200)[1], second);
    assert_eq!(client.get("/compat/rotageek/webhooks/2").await.expect(200), second);

    let rename =
        async |event| client.call("PUT", "/compat/rotageek/api/v1/webhooks/2", json!({ "EventName": event })).await;
    rename("UsersChanged").await.expect(409);
    client.call("DELETE", "/compat/rotageek/webhooks/1", Value::Null).await.expect(204);
    assert_eq!(rename("UsersChanged").await.expect(200)["EventName"], "UsersChanged");
    create("GapsChanged", "12345678").await.expect(201);
    says(&client.get("/compat/rotageek/webhooks/1").await.expect(404)["Message"], "no such webhook");
}

#[tokio::test]
async fn courier_invoice_records() {
    let rig = Rig::new().running(&["api"]).await;
    let (id, secret) = rig.api.new_key("a").await;
    let signed = async |method, path: &str, signed_path: &str, age: u64, body: Value| {
        let time = (Timestamp::now().seconds() - age).to_string();
        let mac = hmac::Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap();
        let token =
            hex::encode(mac.chain_update(format!("/v2/records/webhooks{signed_path}{time}")).finalize().into_bytes());
        let request = rig
            .api
            .bare(method, &format!("/compat/courierinvoice/v2/records/webhooks{path}"))
            .basic_auth("4711", Some(&id));
        Answer::of(request.header("X-CI-TIME", time).header("X-CI-AUTH", token).json(&body)).await.unwrap()
    };
    let call = async |method, path, body| signed(method, path, path, 0, body).await;
    signed("GET", "", "", 400, Value::Null).await.expect(401);
    signed("GET", "?a=1", "", 0, Value::Null).await.expect(401);

    let mut record = json!({ "Protocol": "http", "Listener": "127.0.0.1:1/hook", "Events": "ticket.*,invoice.update" });
    assert_eq!(call("POST", "", record.clone()).await.expect(200), 1);
    (record["webhook_index"], record["Deleted"]) = (json!(1), json!(0));
    assert_eq!(call("GET", "?filter=Listener,cs,%2F", Value::Null).await.expect(200), json!({ "records": [record] }));
    let sub = rig.api.subscriptions("a").await.remove(0);
    assert_eq!(
        (&sub.read().await["options"]["account"], &sub.get("/secret").await.json["secret"]),
        (&json!("4711"), &json!(secret))
    );

    let refused = call("PUT", "/1", json!({ "Listener": "127.0.0.2:1" })).await.expect(422);
    says(&refused["details"]["Listener"], "not public");
    assert_eq!(call("PUT", "/1", json!({ "Deleted": 1, "Events": "route.*" })).await.expect(200), 1);
    (record["Events"], record["Deleted"]) = (json!("route.*"), json!(1));
    assert_eq!(
        (call("GET", "/1", Value::Null).await.expect(200), &sub.read().await["status"]),
        (record, &json!("disabled"))
    );
    assert_eq!(call("DELETE", "/1", Value::Null).await.expect(200), 1);
    says(&call("GET", "/1", Value::Null).await.expect(404)["message"], "no such webhook");
}
