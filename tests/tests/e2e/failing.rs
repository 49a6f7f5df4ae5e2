//! Tallyhook's own events about a subscription that goes on failing. Mail is tested with a real server, in `interop`.

use crate::{prelude::*, rebuilding};

#[tokio::test]
async fn it_is_reported_once_at_each_stage_even_through_the_loss_of_redis() {
    let mut redis = OwnRedis::volatile("");
    let mut rig = rebuilding::on(&redis).with("archive_retention", "2400h").with("disable_after", "48h").serve().await;
    let reports = Sink::ok();
    let endpoint = Sink::new(|_| Reply::status(302).header("location", "https://example.com/private"));
    rig.api
        .subscribe("_system", json!({ "url": reports.url("/"), "topics": ["subscription.*"], "ordered": true }))
        .await;
    rig.api.call("PUT", "/v1/tenants/a", json!({ "name": "Acme", "metadata": { "plan": "pro" } })).await.expect(200);
    let sub = rig.api.subscribe("a", json!({ "url": endpoint.url("/hush?hush"), "retry": ["500h"] })).await;
    sub.post("test", Value::Null).await.expect(202);
    sub.attempted(1, 1).await;

    rig.advance(Span::minutes(16));
    let failing = reports.wait(1).await[0].json();
    let data = &failing["data"];
    assert_eq!(
        json!([failing["type"], data["host"], data["tenant_name"], data["tenant_metadata"], data["subscription_id"]]),
        json!(["subscription.failing", "127.0.0.1", "Acme", { "plan": "pro" }, sub.id])
    );
    assert_eq!(data["last_error"], "answered 302 Found (redirects are not followed)");
    assert_eq!(data["failing_since"], sub.read().await["failing_since"]);

    rig.is_copied().await;
    redis.replace(None);
    rebuilding::recovers(&mut rig, &sub).await;
    until("its next attempt", async || endpoint.count() == 2 && sub.read().await["in_flight"] == 0).await;
    rig.advance(Span::hours(25));
    until("the warning", async || reports.hits().iter().any(|hit| hit.json()["type"] == "subscription.expiring")).await;
    endpoint.behave(|_| Reply::status(200));
    sub.post("recover", Value::Null).await.expect(202);
    let kinds = || {
        let by_number =
            std::collections::BTreeMap::from_iter(reports.hits().iter().map(|hit| (hit.number(), hit.json())));
        Value::from_iter(by_number.into_values().map(|mut event| event["type"].take()))
    };
    until("the recovery", async || kinds().as_array().unwrap().len() >= 3).await;
    assert_eq!(kinds(), json!(["subscription.failing", "subscription.expiring", "subscription.recovered"]));
}
