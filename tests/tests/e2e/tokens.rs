//! Named tokens. What each role may do is in the table of permissions.

use crate::{prelude::*, rebuilding};
use tallyhook_tests::{Browser, rig::ADMIN_TOKEN};

#[tokio::test]
async fn a_token_ends_with_all_that_it_began_and_stays_ended_after_redis_is_lost() {
    let mut redis = OwnRedis::volatile("");
    let mut rig = rebuilding::on(&redis).serve().await;
    let sub = rig.api.subscribe("a", json!({})).await;
    let (id, secret) = rig.api.new_token("support").await;
    let (_, lasting) = rig.api.new_token("publish").await;
    let brief = json!({ "name": "Brief", "role": "admin", "expires_in": "1h" });
    let brief = rig.api.call("POST", "/v1/tokens", brief).await.expect(201);
    let brief = rig.api.with_token(brief["secret"].as_str().unwrap());
    let listed = brief.get("/v1/tokens").await;
    assert_eq!(listed.json["data"].as_array().unwrap().len(), 3);
    assert!(!listed.text.contains("secret"), "{}", listed.text);

    let support = rig.api.with_token(&secret);
    let desk = Browser::signed_in(&rig.api, &secret).await;
    let link = support.call("POST", "/v1/tenants/a/portal-links", json!({ "read_only": true })).await.expect(201);
    let customer = Browser::at_portal(&rig.api, link["url"].as_str().unwrap().rsplit('/').next().unwrap()).await;
    let backup = redis.back_up();
    rig.api.call("DELETE", &format!("/v1/tokens/{id}"), Value::Null).await.expect(204);
    for browser in [desk, customer] {
        assert_eq!(browser.get("/console/tenants/a").await.status, 401);
    }

    redis.replace(Some(&backup));
    rebuilding::recovers(&mut rig, &sub).await;
    support.get(&sub.path).await.expect(401);
    rig.api.with_token(&lasting).publish("a", "x", "1").await;
    rig.api.with_token(&lasting[..lasting.len() - 1]).get(&sub.path).await.expect(401);
    brief.get(&sub.path).await.expect(200);
    rig.advance(Span::minutes(61));
    brief.get(&sub.path).await.expect(401);
}

#[tokio::test]
async fn a_publish_token_reads_no_message_by_its_key_and_forges_no_notice() {
    let rig = Rig::new().serve().await;
    rig.api.subscribe("a", json!({})).await;
    let (_, secret) = rig.api.new_token("publish").await;
    let mut replies = Vec::new();
    for (token, card) in [(ADMIN_TOKEN, "private"), (&secret, "own")] {
        let body = json!({ "eventType": "x", "payload": { "card": card } }).to_string();
        let request = rig.api.bare("POST", "/api/v1/app/a/msg").header("idempotency-key", "order-1");
        replies.push(Answer::of(request.bearer_auth(token).body(body)).await.unwrap().expect(202));
    }
    assert_eq!((&replies[1]["id"], &replies[1]["payload"]["card"]), (&replies[0]["id"], &json!("own")));
    let forged = json!({ "type": "subscription.disabled", "data": {} });
    rig.api.with_token(&secret).call("POST", "/v1/tenants/_system/events", forged).await.expect(403);
}

#[tokio::test]
async fn support_sees_no_token_in_a_path_or_a_template_and_an_admins_look_is_audited() {
    const IN_PATH: &str = "qPzXwLrTbNcVkHsDfGjMyEua";
    const IN_BODY: &str = "R015K9T3ZQ8W7XN2";
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|_| Reply::status(400).body(format!("neither {IN_PATH} nor {IN_BODY}")));
    let options = json!({ "body": format!(r#"{{"routing_key": "{IN_BODY}"}}"#) });
    let url = sink.url(&format!("/services/{IN_PATH}"));
    let sub = rig.api.subscribe("a", json!({ "url": url, "dialect": "custom", "options": options })).await;
    rig.api.subscribe("plain", json!({})).await.read().await;
    let oauth2 = json!({ "token_url": url, "client_id": "a", "client_secret": "b" });
    let with_oauth = rig.api.subscribe("b", json!({ "url": sink.url("/"), "oauth2": oauth2 })).await;
    with_oauth.read().await;
    rig.api.publish("a", "x", "1").await;
    sub.attempted(1, 1).await;
    assert_eq!(sub.read().await["url"], url);

    let support = rig.api.with_token(&rig.api.new_token("support").await.1);
    let link = support.call("POST", "/v1/tenants/a/portal-links", json!({ "read_only": true })).await.expect(201);
    let visit = Browser::at_portal(&rig.api, link["url"].as_str().unwrap().rsplit('/').next().unwrap()).await;
    assert_eq!(support.get(&sub.path).await.expect(200)["url"], sink.url("/services/********"));
    assert_eq!(support.get(&with_oauth.path).await.expect(200)["oauth2"]["token_url"], sink.url("/services/********"));
    for rest in ["", "/deliveries/1"] {
        let page = visit.get(&format!("/console/tenants/a/subscriptions/{}{rest}", sub.id)).await;
        for answer in [support.get(&format!("{}{rest}", sub.path)).await, page] {
            assert_eq!(answer.status, 200);
            assert!(!answer.text.contains(IN_PATH) && !answer.text.contains(IN_BODY), "{}", answer.text);
        }
    }
    let looks = async || {
        let trail = rig.api.get("/v1/audit").await.expect(200);
        let found = trail["data"].as_array().unwrap().iter().filter(|entry| entry["action"] == "credentials.read");
        Vec::from_iter(found.map(|entry| json!([entry["actor"], entry["tenant"]])))
    };
    until("one look at each", async || looks().await == [json!(["admin", "a"]), json!(["admin", "b"])]).await;
}
