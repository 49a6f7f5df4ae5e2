//! What the vendors' own clients send. A parameter is honoured or refused, never ignored.

use crate::prelude::*;
use hmac::{KeyInit, Mac};

const ID: &str = "0123456789abcdef0123456789abcdef";
const SECRET: &str = "fedcba9876543210fedcba9876543210";

#[tokio::test]
async fn a_team_brings_its_own_key() {
    let rig = Rig::new().running(&["api"]).await;
    let made = run(rig.client(&["keys", "create", "--tenant", "a", "--id", ID, "--secret", SECRET]), b"").await;
    says(made.out, SECRET);
    let own = rig.api.with_token(SECRET);
    let create = async |key| rig.api.call("POST", "/v1/tenants/b/keys", key).await;
    own.get("/v1/tenants/a/subscriptions").await.expect(200);
    own.get("/v1/tenants/b/subscriptions").await.expect(404);
    create(json!({ "id": ID, "secret": "another-secret-entirely" })).await.expect(409);
    create(json!({ "id": "another-id", "secret": SECRET })).await.expect(409);
    for (key, field) in [
        (json!({ "id": ID }), "secret"),
        (json!({ "id": ID, "secret": "short" }), "secret"),
        (json!({ "idd": 1 }), "idd"),
    ] {
        assert_eq!(create(key).await.expect(422)["field"], field);
    }
    rig.api.call("DELETE", &format!("/v1/tenants/b/keys/{ID}"), Value::Null).await.expect(404);
    rig.api.call("DELETE", &format!("/v1/tenants/a/keys/{ID}"), Value::Null).await.expect(204);
    own.get("/v1/tenants/a/subscriptions").await.expect(401);
    create(json!({ "id": ID, "secret": SECRET })).await.expect(201);
    own.get("/v1/tenants/b/subscriptions").await.expect(200);
}

#[tokio::test]
async fn courier_invoice_s_lists_filters_and_events() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    rig.api.call("POST", "/v1/tenants/a/keys", json!({ "id": ID, "secret": SECRET })).await.expect(201);
    let watcher =
        rig.api.subscribe("a", json!({ "url": sink.url("/"), "topics": ["webhook.*"], "ordered": true })).await;
    let call = async |method, rest: &str, body: Value| {
        let path = format!("/v2/records/webhooks{rest}");
        let time = Timestamp::now().seconds().to_string();
        let mac = hmac::Hmac::<sha2::Sha256>::new_from_slice(SECRET.as_bytes())
            .unwrap()
            .chain_update(format!("{path}{time}"));
        let request = rig.api.bare(method, &format!("/compat/courierinvoice{path}")).basic_auth("7", Some(ID));
        let request = request.header("X-CI-TIME", time).header("X-CI-AUTH", hex::encode(mac.finalize().into_bytes()));
        Answer::of(request.json(&body)).await.unwrap()
    };
    let record =
        |path: &str| json!({ "Protocol": "http", "Listener": format!("127.0.0.1:1/{path}"), "Events": "ticket.*" });
    assert_eq!(call("POST", "", json!([record("a"), record("b"), record("c")])).await.expect(200), json!([2, 3, 4]));
    call("POST", "", json!([record("d"), { "Protocol": "http" }])).await.expect(422);
    assert_eq!(
        call("PUT", "/2,3", json!([{ "Deleted": 1 }, { "Events": "route.*" }])).await.expect(200),
        json!([1, 1])
    );
    for (query, expected) in [
        ("", vec![2, 3, 4]),
        ("?filter=Deleted,eq,1", vec![2]),
        ("?filter=Deleted,neq,1&filter[]=Events,sw,TICKET", vec![4]),
        ("?filter1=Listener,ew,/a&filter2=webhook_index,bt,4,9", vec![2, 4]),
        ("?order=Listener,desc&size=2", vec![4, 3]),
        ("?page=2,2&include=webhook_index", vec![4]),
    ] {
        let found = call("GET", query, Value::Null).await.expect(200);
        assert_eq!(
            Vec::from_iter(found["records"].as_array().unwrap().iter().map(|one| one["webhook_index"].clone())),
            expected,
            "{query}"
        );
    }
    for (method, rest, body) in [
        ("GET", "?filter=Gone,eq,1", Value::Null),
        ("GET", "?filter=Deleted,like,1", Value::Null),
        ("GET", "?join=clients", Value::Null),
        ("DELETE", "/2?filter=Deleted,eq,1", Value::Null),
        ("PUT", "/2", json!({ "Listner": "x" })),
        ("PUT", "/2,3", json!([{}])),
    ] {
        call(method, rest, body).await.expect(422);
    }
    call("DELETE", "/2,9", Value::Null).await.expect(404);
    assert_eq!(call("DELETE", "/2,3", Value::Null).await.expect(200), json!([1, 1]));
    watcher.settles(7).await;
    let kinds = sink.hits().into_iter().map(|hit| hit.json()["type"].as_str().unwrap().replace("webhook.", ""));
    assert_eq!(Vec::from_iter(kinds), ["create", "create", "create", "update", "update", "delete", "delete"]);
}

#[tokio::test]
async fn shipstream_s_set_up_tool_and_merchants() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let own = rig.api.with_token(&rig.api.new_key("a").await.1);
    for path in ["/compat/api/jsonrpc/", "/api/jsonrpc/"] {
        assert_eq!(Answer::of(rig.api.bare("POST", path)).await.unwrap().expect(200)["error"]["code"], -32600);
    }
    let call = async |method: &str, argument| {
        own.call("POST", "/api/jsonrpc/", json!({ "method": "call", "params": [null, method, [argument]] }))
            .await
            .expect(200)
    };
    let data = json!({ "url": sink.url("/"), "topics": "x", "merchant_id": "12", "merchant_code": "007" });
    assert_eq!(call("webhook.create", data).await["result"], true);
    says(&call("webhook.list", json!({ "is_active": 0 })).await["error"]["message"], "takes no arguments");
    says(
        &call("webhook.update_status", json!({ "status": 0, "url": "x" })).await["error"]["message"],
        "url: is not supported",
    );
    rig.api.publish("a", "x", "{}").await;
    says(sink.wait(1).await[0].text(), r#"{"topic":"x","merchant_id":12,"merchant_code":"007","message":{"#);
}

#[tokio::test]
async fn quaderno_s_forms_rate_limit_and_identity() {
    let rig = Rig::new().with("api_rate_limit", "100").serve().await;
    let sink = Sink::ok();
    let secret = rig.api.new_key("a").await.1;
    let call = async |method, path: &str, form: String| {
        Answer::of(
            rig.api.bare(method, &format!("/compat/quaderno/api/{path}")).basic_auth(&secret, Some("x")).body(form),
        )
        .await
        .unwrap()
    };
    let form = format!("url={}&events_types%5B%5D=a.b&events_types[]=c.d&options[encoding]=form", sink.url("/"));
    let created = call("POST", "webhooks.json", form).await;
    let [limit, remaining] = ["limit", "remaining"]
        .map(|name| created.headers[format!("x-ratelimit-{name}")].to_str().unwrap().parse::<u32>().unwrap());
    assert!(limit == 200 && remaining <= limit && created.headers.contains_key("x-ratelimit-reset"));
    assert_eq!(created.expect(201)["events_types"], json!(["a.b", "c.d"]));
    let href = format!("{}/compat/quaderno/api/", rig.api.base);
    assert_eq!(call("GET", "authorization.json", String::new()).await.expect(200)["identity"]["href"], href);
    assert_eq!(call("GET", "me.json", String::new()).await.expect(200)["name"], "a");
    assert_eq!(call("GET", "webhooks.json?page=2", String::new()).await.expect(200), json!([]));
    call("GET", "webhooks.json?q=x", String::new()).await.expect(422);
    assert!(
        call("PUT", "webhooks/1.json", "event_types[]=x".into()).await.text.contains("event_types: is not supported")
    );
}
