//! The audit trail.

use crate::{prelude::*, rebuilding};
use tallyhook_tests::{Api, Browser};

with_and_without_archive!(it_names_who_did_what_from_where_and_no_secret);

async fn entries(api: &Api, query: &str) -> Vec<Value> {
    let mut all = Vec::new();
    let mut after = String::new();
    loop {
        let mut page = api.get(&format!("/v1/audit?limit=3&{query}&after={after}")).await.expect(200);
        all.append(page["data"].as_array_mut().unwrap());
        let Some(next) = page["next"].as_str() else { return all };
        after = next.into();
    }
}

async fn actions(api: &Api, query: &str) -> Vec<String> {
    entries(api, query).await.iter().map(|entry| entry["action"].as_str().unwrap().into()).collect()
}

async fn it_names_who_did_what_from_where_and_no_secret(rig: Rig) {
    let rig = rig.with("log_level", "error").with("trusted_proxies", "127.0.0.1").serve().await;
    let (token_id, token) = rig.api.new_token("admin").await;
    let sub = rig.api.with_token(&token).subscribe("a", json!({})).await;
    let change = rig.api.with_token(&token).request("PATCH", &sub.path).header("x-forwarded-for", "1.1.1.1, 192.0.2.7");
    let body = json!({ "headers": { "X-Key": "hush-hush" }, "timeout": "3s", "ordered": false });
    Answer::of(change.body(body.to_string())).await.unwrap().expect(200);
    let link = rig.api.call("POST", "/v1/tenants/a/portal-links", json!({ "actor": "ann@a.test" })).await.expect(201);
    let visit = Browser::at_portal(&rig.api, link["url"].as_str().unwrap().rsplit('/').next().unwrap()).await;
    let revealed = visit.post(&format!("/console/tenants/a/subscriptions/{}/secret", sub.id), "").await;
    says(revealed.text.replace("&#x2f;", "/"), &sub.secret);
    for _ in 0..5 {
        assert_eq!(Answer::of(rig.api.bare("POST", "/signin").body("token=hush-wrong")).await.unwrap().status, 401);
    }
    until("the failure", async || actions(&rig.api, "actor=unknown").await == ["sign_in.failed"]).await;

    let of_tenant = ["secret.read", "sign_in", "portal_link.created", "subscription.changed", "subscription.created"];
    assert_eq!(actions(&rig.api, "tenant=a").await, of_tenant);
    assert_eq!(actions(&rig.api, "actor=ann@a.test").await, of_tenant[..2]);
    assert_eq!(actions(&rig.api, &format!("actor={}", link["id"].as_str().unwrap())).await, of_tenant[..2]);
    let changed = entries(&rig.api, &format!("actor={token_id}")).await.remove(0);
    assert_eq!(
        json!([changed["actor_name"], changed["address"], changed["object"], changed["fields"]]),
        json!(["For admin", "192.0.2.7", sub.id, ["headers", "timeout"]])
    );
    let at = changed["at"].as_str().unwrap();
    assert!(entries(&rig.api, &format!("since={at}&until={at}")).await.iter().all(|entry| entry["at"] == at));
    assert!(entries(&rig.api, &format!("since={at}&until={at}")).await.contains(&changed));

    let listed = run(rig.client(&["audit"]), b"").await.out;
    for text in [&listed, &rig.logs()] {
        says(text, "secret.read");
        assert!(["hush", &sub.secret, &token].iter().all(|secret| !text.contains(secret)), "{text}");
    }
}

#[tokio::test]
async fn one_tenant_cannot_push_out_the_entries_of_others() {
    let redis = OwnRedis::volatile("");
    // That leaves room for 200 entries.
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).with("memory_budget", "5MB").with("api_rate_limit", "100000");
    let rig = rig.serve().await;
    let (_, key) = rig.api.new_key("a").await;
    let sub = rig.api.with_token(&key).subscribe("a", json!({})).await;
    for _ in 0..250 {
        sub.get("/secret").await.expect(200);
    }
    assert_eq!(rig.api.get("/v1/audit?limit=1000").await.expect(200)["data"].as_array().unwrap().len(), 200);
    assert_eq!(actions(&rig.api, "actor=admin").await, ["key.created"]);
}

#[tokio::test]
async fn it_moves_to_a_new_archive_outlasts_redis_and_goes_after_400_days() {
    let mut redis = OwnRedis::volatile("");
    let mut rig = rebuilding::on(&redis).with("archive_url", "").serve().await;
    let sub = rig.api.subscribe("a", json!({})).await;
    rebuilding::attach_archive(&mut rig).await;
    rig.api.new_key("a").await;
    redis.replace(None);
    rebuilding::recovers(&mut rig, &sub).await;
    assert_eq!(actions(&rig.api, "").await, ["key.created", "subscription.created"]);
    rig.advance(Span::hours(401 * 24));
    until("the expiry", async || actions(&rig.api, "").await.is_empty()).await;
}
