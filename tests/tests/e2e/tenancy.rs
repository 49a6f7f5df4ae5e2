//! No credential and no odd name reaches another tenant's data, on any route.

use crate::prelude::*;
use tallyhook_tests::api::tenant_path;

#[tokio::test]
async fn no_route_gives_one_tenant_anothers_data() {
    // One partition, so that the tenants' keys and small ids lie side by side.
    let rig = Rig::new().with("partitions", "1").with("api_rate_limit", "100000").serve().await;
    let sink = Sink::ok();
    let mut victims = Vec::new();
    for dialect in ["standard", "shipstream", "quaderno", "rotageek", "courierinvoice"] {
        victims.push(rig.api.subscribe("victim", json!({ "url": sink.url("/private"), "dialect": dialect })).await);
    }
    let victims_key = rig.api.new_key("victim").await.0;
    let victims_event = rig.api.publish("victim", "private", "\"private\"").await;
    let state = async || futures_util::future::join_all(victims.iter().map(|sub| sub.settles(1))).await;
    let before = state().await;

    // Every native route there is, from the document that the router is built with.
    let document = rig.api.get("/openapi.json").await.expect(200);
    let paths = document["paths"].as_object().unwrap().iter();
    let mut routes: Vec<_> = paths
        .flat_map(|(path, item)| item.as_object().unwrap().keys().map(move |method| (method.to_uppercase(), path)))
        .collect();
    // Any key may read the catalog, which is no tenant's.
    routes.retain(|(method, path)| method != "GET" || !path.contains("event-types"));
    assert!(routes.len() > 20);
    let aimed = |path: &str, tenant: &str| {
        let id = if path.contains("/keys/") {
            &victims_key
        } else if path.contains("}/events/{id}") {
            &victims_event
        } else {
            &victims[0].id
        };
        path.replace("/v1/tenants/{tenant}", &tenant_path(tenant)).replace("{id}", id).replace("{increment_id}", "1")
    };
    let refused = async |token: &str, method: &str, path: &str| {
        let answer = rig.api.with_token(token).call(method, path, json!({})).await;
        assert!(
            [401, 404].contains(&answer.status) && !answer.text.contains("private"),
            "{method} {path}: {}",
            answer.text
        );
    };

    for intruder in ["other", "Victim", "victim ", "victim:1", "victim%2F", "vic*", "{victim}", "..\\victim", "_system"]
    {
        let key = rig.api.new_key(intruder).await.1;
        let feed_token =
            rig.api.subscribe(intruder, json!({ "url": sink.url("/"), "topics": ["none"] })).await.feed_token;
        for (method, path) in &routes {
            for token in [&key, &feed_token, ""] {
                refused(token, method, &aimed(path, "victim")).await;
                if path.contains("{id}") {
                    refused(token, method, &aimed(path, intruder)).await;
                }
            }
        }
        let own = rig.api.with_token(&key);
        assert_eq!(own.subscriptions(intruder).await.len(), 1);
        for (base, id) in
            [("quaderno/api/webhooks", 3), ("rotageek/webhooks", 4), ("courierinvoice/v2/records/webhooks", 5)]
        {
            assert!(!own.get(&format!("/compat/{base}")).await.expect(200).to_string().contains("private"));
            for method in ["GET", "PUT", "DELETE"] {
                refused(&key, method, &format!("/compat/{base}/{id}")).await;
                refused(&victims[id - 1].feed_token, method, &format!("/compat/{base}/{id}")).await;
            }
        }
        for (method, arguments, result) in [
            ("list", json!([]), json!([])),
            ("delete", json!([2]), Value::Null),
            ("update_status", json!([{ "status": 0, "webhook_id": 2 }]), Value::Null),
            ("update_status", json!([{ "status": 0 }]), json!(true)),
        ] {
            let call = json!({ "method": "call", "params": [null, format!("webhook.{method}"), arguments] });
            assert_eq!(own.call("POST", "/compat/shipstream/api/jsonrpc", call).await.expect(200)["result"], result);
        }
        refused(
            &key,
            "GET",
            &format!("/compat/tabs/webhook/subscribe/?APIKEY={victims_key}&hash=0&url={}", sink.url("/")),
        )
        .await;
    }

    // A feed token opens its own feed and no other route, even of its own subscription.
    for (method, path) in routes.iter().filter(|(_, path)| !path.ends_with("{id}/events")) {
        refused(&victims[0].feed_token, method, &aimed(path, "victim")).await;
    }
    refused(&victims[1].feed_token, "GET", &format!("{}/events", victims[0].path)).await;
    says(rig.api.with_token(&victims[0].feed_token).get(&format!("{}/events", victims[0].path)).await.text, "private");
    assert_eq!(state().await, before);
    assert_eq!(rig.api.get("/v1/tenants/victim/keys").await.expect(200)["data"][0]["id"], victims_key);
}
