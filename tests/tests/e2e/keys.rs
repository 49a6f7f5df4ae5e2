//! Keys' scopes and ends, idempotency keys, old secrets, and the audit log.

use crate::prelude::*;
use tallyhook_tests::Api;

const A: &str = "/v1/tenants/a";

async fn key(rig: &Rig, terms: Value) -> (Value, Api) {
    let key = rig.api.call("POST", &format!("{A}/keys"), terms).await.expect(201);
    let api = rig.api.with_token(key["secret"].as_str().unwrap());
    (key, api)
}

#[tokio::test]
async fn a_key_gets_403_outside_its_scopes_and_read_shows_no_secret() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/?k=hush"), "headers": { "X-Plain": "hush" } })).await;
    let event = rig.api.publish("a", "x", "1").await;
    let signature = sink.wait(1).await[0].header("webhook-signature").to_owned();
    sub.patch(json!({ "oauth2": { "token_url": sink.url("/?k=hush"), "client_id": "id", "client_secret": "hush" } }))
        .await
        .expect(200);
    let document = rig.api.get("/openapi.json").await.json;
    for scope in ["read", "publish", "manage"] {
        let (_, api) = key(&rig, json!({ "scopes": [scope] })).await;
        for (route, item) in
            document["paths"].as_object().unwrap().iter().filter(|(route, _)| route.contains("{tenant}"))
        {
            let id = if route.contains("subscriptions") { &sub.id } else { &event };
            let path = route.replace("{tenant}", "a").replace("{id}", id).replace("{increment_id}", "1");
            for method in item.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
                let needed = match method.as_str() {
                    "GET" if !route.ends_with("/secret") => "read",
                    "POST" if route.contains("{tenant}/events") => "publish",
                    _ => "manage",
                };
                let answer = api.call(&method, &path, json!({ "unknown": 1 })).await;
                assert_eq!(answer.status == 403, needed != scope, "{scope}: {method} {route}: {}", answer.text);
                let leaks = ["hush", &sub.secret, &sub.feed_token, &signature]
                    .iter()
                    .any(|secret| answer.text.contains(secret));
                assert!(scope == "manage" || !leaks, "{method} {route}: {}", answer.text);
            }
        }
        assert_eq!(api.get("/compat/quaderno/api/webhooks").await.status == 403, scope != "manage");
    }
    assert_eq!(
        rig.api.call("POST", &format!("{A}/keys"), json!({ "scopes": [] })).await.expect(422)["field"],
        "scopes"
    );
}

#[tokio::test]
async fn a_key_that_cannot_read_cannot_make_a_link_that_does() {
    let rig = Rig::new().serve().await;
    rig.api.call("PUT", A, json!({})).await.expect(200);
    for (scopes, allowed) in [(json!(["manage"]), false), (json!(["manage", "read"]), true)] {
        let (_, api) = key(&rig, json!({ "scopes": scopes })).await;
        for (path, success) in
            [(format!("{A}/portal-links"), 201), ("/compat/svix/api/v1/auth/app-portal-access/a".into(), 200)]
        {
            api.call("POST", &path, json!({})).await.expect(if allowed { success } else { 403 });
        }
    }
}

#[tokio::test]
async fn a_key_expires_and_its_portal_links_end_with_it() {
    let rig = Rig::new().serve().await;
    let (brief, by_brief) = key(&rig, json!({ "name": "CI", "expires_in": "1h" })).await;
    let (lasting, by_lasting) = key(&rig, json!({})).await;
    assert_eq!(
        (&brief["name"], &lasting["scopes"], &lasting["expires_at"]),
        (&json!("CI"), &json!(["read", "manage", "publish"]), &Value::Null)
    );
    let mut links = Vec::new();
    for api in [&by_brief, &by_lasting, &rig.api] {
        links.push(api.call("POST", &format!("{A}/portal-links"), json!({ "expires_in": "1d" })).await.expect(201));
    }
    assert_eq!(links[0]["expires_at"], brief["expires_at"]);
    let open = async |link: &Value| rig.api.http.get(link["url"].as_str().unwrap()).send().await.unwrap();
    let cookie = open(&links[1]).await.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap().to_owned();
    let visit = async || Answer::of(rig.api.bare("GET", "/console/tenants/a").header("cookie", &cookie)).await.unwrap();
    assert_eq!(visit().await.status, 200);

    rig.advance(Span::hours(2));
    by_brief.get(A).await.expect(401);
    rig.api.call("DELETE", &format!("{A}/keys/{}", lasting["id"].as_str().unwrap()), Value::Null).await.expect(204);
    for (link, status) in links.iter().zip([410, 410, 303]) {
        assert_eq!(open(link).await.status(), status);
    }
    let ended = visit().await;
    assert!(ended.status == 401 && ended.text.contains("This link has expired") && !ended.text.contains("Admin token"));
}

#[tokio::test]
async fn a_post_with_an_idempotency_key_makes_nothing_twice() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let post = async |api: &Api, path: &str, body: &Value| {
        Answer::of(api.request("POST", path).header("idempotency-key", "k").json(body)).await.unwrap()
    };
    let subscriptions = format!("{A}/subscriptions");
    let settings = json!({ "url": sink.url("/") });
    post(&rig.api, &subscriptions, &json!({ "url": "no" })).await.expect(422);
    let twins = futures_util::future::join_all((0..8).map(|_| post(&rig.api, &subscriptions, &settings))).await;
    assert!(twins.iter().all(|twin| (twin.status, &twin.text) == (201, &twins[0].text)), "{twins:?}");
    assert_eq!(
        post(&rig.api, &subscriptions, &json!({ "url": sink.url("/2") })).await.expect(422)["field"],
        "Idempotency-Key"
    );
    post(&rig.api.with_token("wrong"), &subscriptions, &settings).await.expect(401);
    let [sub] = &rig.api.subscriptions("a").await[..] else { panic!("not one subscription") };

    let others = [
        (format!("{A}/keys"), json!({})),
        (format!("{A}/portal-links"), json!({})),
        (format!("{A}/events"), json!({ "type": "x", "data": 1 })),
        (format!("{}/test", sub.path), json!({})),
        (format!("{}/rotate-secret", sub.path), json!({})),
    ];
    for (path, body) in others {
        let first = post(&rig.api, &path, &body).await;
        let second = post(&rig.api, &path, &body).await;
        assert!(
            first.status < 300 && (first.status, &first.text) == (second.status, &second.text),
            "{first:?} {second:?}"
        );
    }
    rig.api.publish("a", "last", "1").await;
    until("the last event", async || sink.hits().iter().any(|hit| hit.json()["type"] == "last")).await;
    sub.settles(3).await;
    assert_eq!(rig.api.get(&format!("{A}/keys")).await.expect(200)["data"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn each_old_secret_signs_until_its_own_end() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let mut secrets = vec![sub.secret.clone()];
    for overlap in ["3h", "1h", "0s"] {
        secrets.push(
            sub.post("rotate-secret", json!({ "overlap": overlap })).await.expect(200)["secret"]
                .as_str()
                .unwrap()
                .into(),
        );
    }
    let shown = sub.get("/secret").await.expect(200)["previous"].take();
    assert_eq!(
        shown.as_array().unwrap().iter().map(|old| &old["secret"]).collect::<Vec<_>>(),
        [&secrets[1], &secrets[0]]
    );
    for (index, signing) in
        [[true, true, false, true], [true, false, false, true], [false, false, false, true]].into_iter().enumerate()
    {
        rig.api.publish("a", "x", "1").await;
        let hit = sink.wait(index + 1).await.remove(index);
        assert_eq!(secrets.iter().map(|secret| hit.verifies(secret)).collect::<Vec<_>>(), signing);
        sub.settles(index as u64 + 1).await;
        rig.advance(Span::hours(2));
    }
}

#[tokio::test]
async fn every_change_is_one_log_line_that_says_who_made_it() {
    let rig = Rig::new().with("log_format", "json").with("log_level", "info").serve().await;
    let sink = Sink::ok();
    let (made, api) = key(&rig, json!({})).await;
    let sub = api.subscribe("a", json!({ "url": sink.url("/") })).await;
    sub.patch(json!({ "timeout": "no" })).await.expect(422);
    sub.patch(json!({ "timeout": "1s" })).await.expect(200);
    sub.read().await;
    for action in ["pause", "rotate-secret", "recover", "test"] {
        assert!(sub.post(action, Value::Null).await.status < 300);
    }
    rig.api.call("PUT", "/v1/event-types/x", json!({ "description": "" })).await.expect(200);
    rig.api.call("DELETE", A, Value::Null).await.expect(204);
    let logs = rig.logs();
    let id = made["id"].as_str().unwrap();
    let lines = logs
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .filter(|line| line["message"] == "audit");
    let seen: Vec<_> = lines
        .map(|line| {
            format!("{} {}", line["actor"].as_str().unwrap(), line["action"].as_str().unwrap()).replace(id, "key")
        })
        .collect();
    let expected = "admin key.created, key subscription.created, key subscription.changed, key subscription.paused, key secret.rotated, \
                    key subscription.recovered, key subscription.tested, admin event_type.saved, admin tenant.deleted";
    assert_eq!(seen.join(", "), expected);
    assert!(!logs.contains(&sub.secret) && !logs.contains(made["secret"].as_str().unwrap()));
}
