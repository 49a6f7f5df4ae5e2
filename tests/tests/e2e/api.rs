//! The native API.

use crate::prelude::*;

#[tokio::test]
async fn a_subscription_is_created_listed_changed_and_deleted() {
    let rig = Rig::new().running(&["api"]).await;
    let created = rig.api.try_subscribe("acme", json!({ "url": "http://127.0.0.1:1/a" })).await.expect(201);
    for (field, default) in [
        ("tenant", json!("acme")),
        ("status", json!("active")),
        ("dialect", json!("standard")),
        ("topics", json!(["*"])),
        ("retry", json!(["5s", "5m", "30m", "2h", "5h", "10h", "14h", "20h", "24h"])),
        ("timeout", json!("15s")),
        ("max_in_flight", json!(32)),
        ("increment_id", json!(0)),
        ("last_error", Value::Null),
    ] {
        assert_eq!(created[field], default, "{field}");
    }
    let headers = json!({ "X-Env": "prod", "X-Api-Key": "hush-key" });
    let sub =
        rig.api.subscribe("acme", json!({ "url": "http://me:hush-word@127.0.0.1:1/b", "headers": headers })).await;
    let changed = sub.patch(json!({ "timeout": "2s", "rate_limit": 5 })).await.expect(200);
    assert_eq!(
        (&changed["timeout"], &changed["rate_limit"], &changed["headers"]["X-Env"]),
        (&json!("2s"), &json!(5), &json!("prod"))
    );
    let restored = sub.patch(json!({ "timeout": null })).await.expect(200);
    assert_eq!((&restored["timeout"], &restored["rate_limit"]), (&json!("15s"), &json!(5)));
    assert_eq!(
        sub.get("/secret").await.expect(200),
        json!({ "secret": sub.secret, "feed_token": sub.feed_token, "previous": [] })
    );

    let first = rig.api.get("/v1/tenants/acme/subscriptions?limit=1").await.expect(200);
    let second =
        rig.api.get(&format!("/v1/tenants/acme/subscriptions?after={}", first["next"].as_str().unwrap())).await;
    assert_eq!(
        (&first["data"][0]["id"], &second.json["data"][0]["id"], &second.json["next"]),
        (&created["id"], &json!(sub.id), &Value::Null)
    );
    for reply in [second.text, changed.to_string(), sub.get("").await.text] {
        assert!([&*sub.secret, &sub.feed_token, "hush"].iter().all(|secret| !reply.contains(secret)), "{reply}");
    }
    sub.delete().await;
    sub.get("").await.expect(404);
    rig.api.call("DELETE", &sub.path, Value::Null).await.expect(404);
}

#[tokio::test]
async fn credentials_reach_the_endpoint_even_after_a_masked_reply_is_sent_back() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let url = sink.url("/hook?key=1").replace("://", "://me:p%40ss@");
    let sub = rig.api.subscribe("a", json!({ "url": url, "headers": { "X-Token": "t0" } })).await;
    let read = sub.read().await;
    sub.patch(json!({ "url": read["url"], "headers": read["headers"] })).await.expect(200);
    rig.api.publish("a", "x", "1").await;
    let hit = &sink.wait(1).await[0];
    assert_eq!(
        (&*hit.path, hit.header("authorization"), hit.header("x-token")),
        ("/hook?key=1", "Basic bWU6cEBzcw==", "t0")
    );
    assert_eq!(hit.headers.get_all("authorization").iter().count(), 1);
}

#[tokio::test]
async fn an_invalid_subscription_is_refused_with_the_field_and_the_cause() {
    let rig = Rig::new().running(&["api"]).await;
    let many_headers: serde_json::Map<_, _> = (0..33).map(|n| (format!("x-{n}"), json!(""))).collect();
    let oauth2 = json!({ "token_url": "http://127.0.0.1:1/", "client_id": "a", "client_secret": "b" });
    let cases = [
        (json!({ "url": "" }), "url", "required"),
        (json!({ "url": null, "dialect": "quaderno" }), "url", "required"),
        (json!({ "url": null, "oauth2": oauth2 }), "oauth2", "needs a URL"),
        (json!({ "url": "example.com" }), "url", "like https://"),
        (json!({ "url": "ftp://127.0.0.1/" }), "url", "http://"),
        (json!({ "url": "http://127.0.0.2:1/" }), "url", "not public"),
        (json!({ "url": "http://0x7f000002:1/" }), "url", "not public"),
        (json!({ "url": "http://[::1]:1/" }), "url", "not public"),
        (json!({ "url": format!("http://127.0.0.1/{}", "a".repeat(4096)) }), "url", "4096"),
        (json!({ "colour": "red" }), "colour", "unknown field"),
        (json!({ "topics": [] }), "topics", "1 to 500"),
        (json!({ "topics": "a" }), "topics", "must be a list"),
        (json!({ "topics": ["a", ""] }), "topics[1]", "1 to 255"),
        (json!({ "dialect": "nope" }), "dialect", "standard"),
        (json!({ "secret": "short" }), "secret", "whsec_"),
        (json!({ "options": { "x": 1 } }), "options.x", "not an option"),
        (json!({ "retry": ["5s", "soon"] }), "retry[1]", "duration"),
        (json!({ "retry": ["9ms"] }), "retry[0]", "10ms"),
        (json!({ "retry": vec!["1s"; 101] }), "retry", "100"),
        (json!({ "timeout": "0s" }), "timeout", "from 10ms"),
        (json!({ "max_in_flight": 0 }), "max_in_flight", "from 1"),
        (json!({ "rate_limit": 0 }), "rate_limit", "from 0.001"),
        (json!({ "on_exhausted": "explode" }), "on_exhausted", "`fail`"),
        (json!({ "batch": { "max_events": 0 } }), "batch.max_events", "from 1"),
        (json!({ "filter": "data.a >" }), "filter", "CEL"),
        (json!({ "headers": many_headers }), "headers", "32"),
        (json!({ "headers": { "WEBHOOK-signature": "x" } }), "headers.WEBHOOK-signature", "set by"),
        (json!({ "headers": { "Webhook_Id": "x" } }), "headers.Webhook_Id", "set by"),
        (json!({ "headers": { "hOsT": "x" } }), "headers.hOsT", "set by"),
        (json!({ "headers": { "Content-LENGTH": "1" } }), "headers.Content-LENGTH", "set by"),
        (json!({ "headers": { "A": "1", "a": "2" } }), "headers.a", "twice"),
        (json!({ "headers": { "A": "1\r\nB: 2" } }), "headers.A", "line breaks"),
        (json!({ "headers": { "A b": "1" } }), "headers.A b", "header name"),
        (json!({ "oauth2": oauth2, "headers": { "authorization": "x" } }), "oauth2", "Authorization"),
        (
            json!({ "oauth2": { "token_url": "http://127.0.0.2:1/", "client_id": "a", "client_secret": "b" } }),
            "oauth2.token_url",
            "not public",
        ),
        (json!({ "oauth2": { "token_url": "http://127.0.0.1:1/" } }), "oauth2.client_id", "required"),
        (json!({ "tls": { "ca": "x" } }), "tls", "https"),
        (json!({ "url": "https://127.0.0.1:1/", "tls": { "ca": "x" } }), "tls.ca", "PEM"),
        (json!({ "url": "https://127.0.0.1:1/", "tls": { "client_cert": "x" } }), "tls.client_key", "required"),
    ];
    for (mut settings, field, cause) in cases {
        settings.as_object_mut().unwrap().entry("url").or_insert(json!("http://127.0.0.1:1/"));
        let answer = rig.api.try_subscribe("a", settings).await;
        assert_eq!((answer.status, &answer.json["field"]), (422, &json!(field)), "{}", answer.text);
        assert_eq!(answer.headers["content-type"], "application/problem+json");
        says(&answer.json["detail"], cause);
    }
    assert!(rig.api.subscriptions("a").await.is_empty());
}

#[tokio::test]
async fn a_key_opens_its_own_tenant_until_it_is_deleted() {
    let rig = Rig::new().running(&["api"]).await;
    let (id, secret) = rig.api.new_key("acme").await;
    let acme = rig.api.with_token(&secret);
    acme.subscribe("acme", json!({ "url": "http://127.0.0.1:1/" })).await;
    acme.publish("acme", "x", "null").await;
    acme.get("/v1/tenants/other/subscriptions").await.expect(404);
    acme.get("/v1/tenants/acme/keys").await.expect(401);
    rig.api.with_token(&format!("{secret}x")).get("/v1/tenants/acme/subscriptions").await.expect(401);

    let listed = rig.api.get("/v1/tenants/acme/keys").await;
    assert!(listed.json["data"][0]["id"] == id && !listed.text.contains(&secret));
    assert_eq!(
        rig.api.get("/v1/tenants").await.expect(200)["data"],
        json!([{ "name": "acme", "id": "acme", "display_name": "acme", "metadata": {} }])
    );
    rig.api.call("DELETE", &format!("/v1/tenants/other/keys/{id}"), Value::Null).await.expect(404);
    rig.api.call("DELETE", &format!("/v1/tenants/acme/keys/{id}"), Value::Null).await.expect(204);
    acme.get("/v1/tenants/acme/subscriptions").await.expect(401);
}

#[tokio::test]
async fn the_openapi_document_is_whole() {
    let rig = Rig::new().running(&["api"]).await;
    let answer = rig.api.with_token("").get("/openapi.json").await;
    let text = answer.text.clone();
    let document = answer.expect(200);
    for reference in text.split("\"#/components/schemas/").skip(1).map(|rest| rest.split('"').next().unwrap()) {
        assert!(document["components"]["schemas"][reference].is_object(), "{reference} is not defined");
    }
    let create = &document["paths"]["/v1/tenants/{tenant}/subscriptions"]["post"];
    assert_eq!((&create["parameters"][0]["name"], create["responses"]["201"].is_object()), (&json!("tenant"), true));
    let mut ids: Vec<_> = text.split("\"operationId\": ").skip(1).map(|rest| rest.split(',').next().unwrap()).collect();
    ids.sort_unstable();
    assert!(ids.len() > 20 && ids.windows(2).all(|pair| pair[0] != pair[1]), "{ids:?}");
}

#[tokio::test]
async fn every_error_has_a_code_that_the_docs_list() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|_| Reply::status(410));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    rig.api.publish("a", "x", "1").await;
    sub.reaches(json!({ "status": "disabled" })).await;
    let key = rig.api.with_token(&rig.api.new_key("a").await.1);
    let keyed = async |body: &'static str| {
        let request = rig.api.request("POST", "/v1/tenants/a/keys").header("idempotency-key", "k");
        Answer::of(request.body(body)).await.unwrap()
    };
    keyed("{}").await.expect(201);
    for (answer, code) in [
        (rig.api.with_token("wrong").get(&sub.path).await, "unauthorized"),
        (key.get("/v1/tenants").await, "admin_required"),
        (key.get("/v1/tenants/b").await, "not_found"),
        (sub.patch(json!({ "timeout": "soon" })).await, "invalid"),
        (sub.post("replay", json!({})).await, "subscription_stopped"),
        (keyed(r#"{"name": "other"}"#).await, "idempotency_key_reused"),
    ] {
        assert_eq!(answer.json["code"], code, "{}", answer.text);
        says(include_str!("../../../docs/api.md"), &format!("`{code}`"));
    }
}
