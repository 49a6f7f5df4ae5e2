//! What programs rely on in Svix's API, and importing from it. Its own SDKs are in the interoperation tests.

use crate::prelude::*;
use tallyhook_tests::{Api, rig::ADMIN_TOKEN};

with_and_without_archive!(every_list_pages_both_ways, a_message_is_made_once_and_can_be_read_at_once);

pub fn svix(rig: &Rig) -> Api {
    Api::new(&format!("{}/compat/svix/api/v1", rig.api.base), ADMIN_TOKEN)
}

pub async fn create(api: &Api, path: &str, body: Value) -> String {
    let answer = api.call("POST", path, body).await;
    assert!(answer.status < 300, "{path}: {}", answer.text);
    answer.json["id"].as_str().or(answer.json["name"].as_str()).unwrap().into()
}

/// Reads a list two at a time to its end, and checks that the way back is the same.
async fn walk(api: &Api, path: &str) -> Vec<String> {
    let name = |one: &Value| one["id"].as_str().or(one["name"].as_str()).unwrap().to_owned();
    let mut all = [Vec::new(), Vec::new()];
    let mut iterator = String::new();
    let mut way = 0;
    loop {
        let page = api.get(&format!("{path}limit=2&iterator={iterator}")).await.expect(200);
        let items: Vec<_> = page["data"].as_array().unwrap().iter().map(name).collect();
        all[way] = if way == 0 { [&all[0][..], &items].concat() } else { [&items[..], &all[1]].concat() };
        match (page["done"] == true, way) {
            (true, 0) => (all[1], way) = (items, 1),
            (true, _) => break assert_eq!(all[0], all[1], "{path}"),
            _ => {}
        }
        iterator = page[["iterator", "prevIterator"][way]].as_str().unwrap().into();
    }
    all[0].clone()
}

async fn every_list_pages_both_ways(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.path != "/0", 400));
    let api = svix(&rig);
    let mut apps = Vec::new();
    let mut endpoints = Vec::new();
    let mut messages = Vec::new();
    for n in 0..5 {
        create(&api, "/event-type/", json!({ "name": format!("t{n}"), "description": "" })).await;
        apps.push(create(&api, "/app/", json!({ "name": "App", "uid": format!("a{n}") })).await);
        endpoints.insert(0, create(&api, "/app/a0/endpoint/", json!({ "url": sink.url(&format!("/{n}")) })).await);
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    let subs = rig.api.subscriptions("a0").await;
    subs[0].patch(json!({ "retry": ["10ms"] })).await.expect(200);
    for n in 0..5 {
        messages.insert(
            0,
            create(&api, "/app/a0/msg/", json!({ "eventType": format!("t{}", n % 2), "payload": {} })).await,
        );
    }
    futures_util::future::join_all(subs.iter().map(|sub| sub.settles(5))).await;
    rig.history_leaves_redis("a0").await;

    let failing = &endpoints[4];
    let last = &messages[0];
    assert_eq!(walk(&api, "/event-type?").await, ["t0", "t1", "t2", "t3", "t4"]);
    assert_eq!(walk(&api, "/app?").await, apps);
    assert!(walk(&api, "/app?order=descending&").await.iter().rev().eq(&apps));
    assert_eq!(walk(&api, "/app/a0/endpoint?").await, endpoints);
    assert_eq!(walk(&api, &format!("/app/a0/msg/{last}/endpoint?")).await, endpoints);
    assert_eq!(walk(&api, "/app/a0/msg?").await, messages);
    assert_eq!(
        walk(&api, "/app/a0/msg?event_types[]=t0&event_types=x,y&").await,
        [0, 2, 4].map(|n| messages[n].clone())
    );
    assert_eq!(walk(&api, &format!("/app/a0/endpoint/{failing}/msg?status=2&")).await, messages);
    for (path, count) in [
        (format!("attempt/endpoint/{failing}?status_code_class=400&"), 10),
        (format!("attempt/msg/{last}?status=0&"), 4),
        (format!("msg/{last}/attempt?"), 6),
        (format!("msg/{last}/endpoint/{failing}/attempt?"), 2),
    ] {
        assert_eq!(walk(&api, &format!("/app/a0/{path}")).await.len(), count, "{path}");
    }
    let stats = api.get(&format!("/app/a0/endpoint/{failing}/stats")).await.expect(200);
    assert_eq!(stats, json!({ "success": 0, "pending": 0, "sending": 0, "fail": 5, "canceled": 0 }));
}

async fn a_message_is_made_once_and_can_be_read_at_once(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::ok();
    let api = svix(&rig);
    let post = async |key: &str, body: &Value| {
        Answer::of(api.request("POST", "/app/acme/msg").header("idempotency-key", key).json(body)).await.unwrap()
    };
    let named =
        json!({ "eventType": "a", "eventId": "one", "payload": {}, "application": { "name": "Acme", "uid": "acme" } });
    let racing =
        futures_util::future::join_all(["auto_1", "auto_2", "auto_3", "auto_4"].map(|key| post(key, &named))).await;
    assert_eq!(sorted(racing.iter().map(|answer| answer.status.into()).collect()), [202, 409, 409, 409]);
    create(&api, "/app/acme/endpoint", json!({ "url": sink.url("/") })).await;

    for (n, key) in (0..40).map(|n| (n, format!("{}{n}x", ["auto_", "own"][n % 2]))) {
        let body = json!({ "eventType": "a", "payload": { "n": n }, "eventId": (n % 4 < 2).then(|| format!("e{n}")) });
        let first = post(&key, &body).await.expect(202);
        assert_eq!(api.get(&format!("/app/acme/msg/{}", first["id"].as_str().unwrap())).await.expect(200), first);
        assert_eq!(post(&key, &body).await.expect(202), first);
    }
    let last = create(&api, "/app/acme/msg", json!({ "eventType": "a", "payload": {} })).await;
    assert_eq!(api.get("/app/acme/msg?limit=1").await.expect(200)["data"][0]["id"], last);
    rig.api.subscriptions("acme").await[0].settles(41).await;
    rig.history_leaves_redis("acme").await;
    assert_eq!(post("auto_5", &named).await.expect(409)["code"], "conflict");
    assert_eq!(
        rig.api.get(&format!("/v1/tenants/acme/events/{last}")).await.expect(200)["deliveries"][0]["increment_id"],
        41
    );
}

#[tokio::test]
async fn an_application_takes_events_over_amqp_by_any_of_its_names() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let api = svix(&rig);
    let amqp = rig.amqp().await;
    amqp.publish(counted("renamed", [9])).await;
    rig.metric_reaches("events_unmatched_total", 1.0).await;
    let id = create(&api, "/app", json!({ "name": "Acme", "uid": "acme" })).await;
    create(&api, "/app/acme/endpoint", json!({ "url": sink.url("/") })).await;
    api.call("PATCH", "/app/acme", json!({ "uid": "renamed" })).await.expect(200);
    api.get("/app/acme").await.expect(404);
    api.call("POST", "/app", json!({ "name": "Other", "uid": "acme" })).await.expect(409);
    amqp.publish([counted("acme", [1]), counted(&id, 2..=600), counted("renamed", [601, 1])].concat()).await;
    let sub = rig.api.subscriptions("acme").await.remove(0);
    sub.settles(601).await;
    let hit = sink.hits().into_iter().find(|hit| hit.json() == json!({ "n": 601 })).unwrap();
    assert_eq!(api.get("/app/renamed/msg/601").await.expect(200)["id"], hit.header("svix-id"));
    let by_id: Vec<u64> = sub
        .deliveries("")
        .await
        .iter()
        .map(|one| one["event_id"].as_str().unwrap().parse().unwrap())
        .filter(|n| (2..=600).contains(n))
        .collect();
    assert_eq!(by_id, (2..=600).collect::<Vec<u64>>());

    api.call("PATCH", "/app/renamed", json!({ "uid": null })).await.expect(200);
    amqp.publish(counted("renamed", [602])).await;
    rig.metric_reaches("events_unmatched_total", 2.0).await;
}

#[tokio::test]
async fn what_cannot_be_honoured_is_refused_and_raw_payloads_keep_their_bytes() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let api = svix(&rig);
    let url = sink.url("/");
    create(&api, "/app", json!({ "name": "A", "uid": "a" })).await;
    let message = |name: &str, value: Value| {
        ("/app/a/msg", json!({ "eventType": "a", "payload": {}, name: value }), name.to_owned())
    };
    let endpoint = |name: &str, value: Value| ("/app/a/endpoint", json!({ "url": url, name: value }), name.to_owned());
    for (path, body, field) in [
        message("tags", json!(["t"])),
        message("deliverAt", json!("2030-01-01T00:00:00Z")),
        message("payloadRetentionHours", json!(1)),
        message("payloadRetentionPeriod", json!(5)),
        message("payload", json!([1])),
        message("unheardOf", json!(1)),
        endpoint("eventTypes", json!([])),
        endpoint("eventTypes", json!(["unknown"])),
        endpoint("uid", json!("ep_1")),
        ("/app", json!({ "name": "B", "throttleRate": 5 }), "throttleRate".into()),
        ("/auth/dashboard-access/a", json!({ "capabilities": ["CreateAttempts"] }), "capabilities".into()),
    ] {
        assert_eq!(api.call("POST", path, body).await.expect(422)["detail"][0]["loc"], json!(["body", field]));
    }
    assert_eq!(api.get("/app/a/msg?tag=t").await.expect(422)["detail"][0]["loc"], json!(["query", "tag"]));
    assert_eq!(api.get("/app/a/poller/x").await.expect(501)["code"], "not_implemented");
    let preflight = Answer::of(api.bare("OPTIONS", "/app").header("access-control-request-headers", "authorization"))
        .await
        .unwrap();
    assert_eq!(
        (preflight.status, preflight.headers["access-control-allow-headers"].as_bytes()),
        (200, &b"authorization"[..])
    );
    Answer::of(api.bare("HEAD", "/health/ping")).await.unwrap().expect(204);

    create(&api, "/app/a/endpoint", json!({ "url": url })).await;
    let secret = rig.api.subscriptions("a").await[0].get("/secret").await.json["secret"].take();
    for (index, raw) in ["{\"z\": 1.50, \"a\":1}", " {} ", "", "a=1&b=\"é\"\r\n", "\"text\""].into_iter().enumerate() {
        create(
            &api,
            "/app/a/msg",
            json!({ "eventType": "a", "payload": {}, "transformationsParams": { "rawPayload": raw } }),
        )
        .await;
        let hit = sink.wait(index + 1).await.remove(index);
        assert!(hit.text() == raw && hit.verifies(secret.as_str().unwrap()), "{hit:?}");
    }
}

#[tokio::test]
async fn an_import_keeps_ids_secrets_and_headers_and_can_be_run_again() {
    let source = Rig::new().serve().await;
    let target = Rig::new().serve().await;
    let sink = Sink::ok();
    let from = svix(&source);
    let to = svix(&target);
    for name in ["paid", "old"] {
        create(
            &from,
            "/event-type",
            json!({ "name": name, "description": "é", "schemas": { "2": { "type": "object" } } }),
        )
        .await;
    }
    for n in 0..260 {
        create(
            &from,
            "/app",
            json!({ "name": "App", "uid": (n < 2).then(|| format!("a{n}")), "metadata": { "n": n.to_string() } }),
        )
        .await;
    }
    let headers = json!({ "X-Env": "prod", "Authorization": "hush" });
    let id = create(
        &from,
        "/app/a0/endpoint",
        json!({ "url": sink.url("/"), "uid": "main", "filterTypes": ["paid", "old"], "headers": headers }),
    )
    .await;
    create(
        &from,
        "/app/a1/endpoint",
        json!({ "url": sink.url("/off"), "disabled": true, "channels": ["eu"], "rateLimit": 3 }),
    )
    .await;
    from.call("DELETE", "/event-type/old", Value::Null).await.expect(204);
    let url = format!("{}/compat/svix", source.api.base);
    let import = async |more: &[&str]| {
        run(target.client(&[&["import", "svix", "--url", &url, "--token", ADMIN_TOKEN], more].concat()), b"").await
    };

    says(import(&["--dry-run"]).await.out, "Would copy 2 event types, 260 applications and 2 endpoints.");
    assert_eq!(to.get("/app").await.expect(200)["data"], json!([]));
    for _ in 0..2 {
        let ran = import(&[]).await;
        assert!(ran.ok && !ran.out.contains("hush"), "{}", ran.err);
        says(&ran.out, "Svix does not give out the value of its header Authorization");
        says(&ran.err, "260 of 260 applications");
        for path in [
            "/app?limit=250",
            "/event-type?include_archived=true&with_content=true",
            "/app/a0/endpoint",
            "/app/a1/endpoint",
        ] {
            let mut theirs = from.get(path).await.json["data"].take();
            let mut ours = to.get(path).await.json["data"].take();
            for one in [&mut theirs, &mut ours].into_iter().flat_map(|all| all.as_array_mut().unwrap()) {
                (one["createdAt"], one["updatedAt"]) = (Value::Null, Value::Null);
            }
            assert_eq!(theirs, ours, "{path}");
        }
    }
    create(&to, "/app/a0/msg", json!({ "eventType": "paid", "payload": {} })).await;
    let hit = sink.wait(1).await.remove(0);
    let secret = from.get(&format!("/app/a0/endpoint/{id}/secret")).await.json["key"].take();
    assert!(hit.verifies(secret.as_str().unwrap()) && hit.header("x-env") == "prod");

    let keyed =
        source.api.subscribe("a1", json!({ "url": sink.url("/"), "dialect": "svix", "topics": ["any.*"] })).await;
    let ran = import(&[]).await;
    assert!(!ran.ok && ran.out.contains("Not copied: endpoint ep_") && !ran.out.contains(&keyed.secret), "{}", ran.out);
}

#[tokio::test]
async fn no_name_leads_to_another_tenant_and_a_deleted_one_frees_its_ids() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let api = svix(&rig);
    let url = json!({ "url": sink.url("/") });
    for tenant in ["_system", "native"] {
        rig.api.subscribe(tenant, json!({ "url": sink.url("/"), "topics": ["none"] })).await;
    }
    api.call("POST", "/app?get_if_exists=true", json!({ "name": "A", "uid": "_system" })).await.expect(422);
    api.get("/app/_system/msg").await.expect(404);
    for round in 0..2 {
        create(&api, "/app", json!({ "name": "A", "uid": "a" })).await;
        let endpoint = create(&api, "/app/a/endpoint", url.clone()).await;
        create(&api, "/app/a/msg", json!({ "eventType": "x", "eventId": "same", "payload": { "round": round } })).await;
        assert_eq!(api.get("/app/a/msg/same").await.expect(200)["payload"]["round"], round);
        assert_eq!(sink.wait(round + 1).await[round].json()["round"], round);

        let portal = api.with_token(
            api.call("POST", "/auth/app-portal-access/a", json!({})).await.expect(200)["token"].as_str().unwrap(),
        );
        portal
            .call(
                "POST",
                &format!("/app/a/endpoint/{endpoint}/send-example"),
                json!({ "eventType": "x", "payload": {} }),
            )
            .await
            .expect(403);
        api.call("PATCH", "/app/a", json!({ "uid": "native" })).await.expect(409);
        api.call("PATCH", "/app/a", json!({ "uid": "b" })).await.expect(200);
        says(&rig.api.try_subscribe("b", url.clone()).await.expect(409)["detail"], "another name of the tenant a");
        rig.api.call("POST", "/v1/tenants/b/keys", Value::Null).await.expect(409);
        api.call("DELETE", "/app/b", Value::Null).await.expect(204);
    }
}
