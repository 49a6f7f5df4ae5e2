//! What Svix's SDKs in other languages need, and importing from a Svix that misbehaves.

use crate::{
    prelude::*,
    svix::{create, svix},
};
use std::sync::atomic::{AtomicBool, Ordering};
use tallyhook_tests::{Api, rig::ADMIN_TOKEN};

#[tokio::test]
async fn the_sdks_for_java_and_php_are_understood() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let api = Api::new(&format!("{}/api/v1", rig.api.base), ADMIN_TOKEN);
    create(&api, "/app", json!({ "name": "App", "uid": "a", "metadata": [] })).await;
    let id = create(&api, "/app/a/endpoint", json!({ "url": sink.url("/"), "metadata": [], "headers": [] })).await;
    let path = format!("/app/a/endpoint/{id}");
    api.call("PUT", &format!("{path}/headers"), json!({ "headers": [] })).await.expect(204);
    for (language, status) in [("java", 204), ("kotlin", 204), ("csharp", 204), ("python", 200)] {
        let request = api.request("POST", &format!("{path}/secret/rotate")).body("{}");
        Answer::of(request.header("user-agent", format!("svix-libs/1.99.0/{language}"))).await.unwrap().expect(status);
    }
    api.get("/stream").await.expect(501);
}

#[tokio::test]
async fn a_resend_of_a_pending_message_shows_as_manual() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|_| Reply::status(500));
    let api = svix(&rig);
    create(&api, "/app", json!({ "name": "App", "uid": "a" })).await;
    let endpoint = create(&api, "/app/a/endpoint", json!({ "url": sink.url("/") })).await;
    let sub = rig.api.subscriptions("a").await.remove(0);
    sub.patch(json!({ "retry": ["1h"] })).await.expect(200);
    let message = create(&api, "/app/a/msg", json!({ "eventType": "x", "payload": {} })).await;
    sub.attempted(1, 1).await;
    api.call("POST", &format!("/app/a/msg/{message}/endpoint/{endpoint}/resend"), Value::Null).await.expect(202);
    sub.attempted(1, 2).await;
    rig.advance(Span::hours(2));
    sub.attempted(1, 3).await;
    let attempts = api.get(&format!("/app/a/attempt/msg/{message}")).await.expect(200);
    let triggers = Vec::from_iter(attempts["data"].as_array().unwrap().iter().map(|one| &one["triggerType"]));
    assert_eq!(triggers, [0, 1, 0]);
}

/// What a hosted Svix with one application and two endpoints answers.
fn hosted_svix(path: &str, endpoint_url: &str) -> Option<Value> {
    let list = |items| json!({ "data": items, "done": true });
    let usual = json!({ "id": "ep_2ZjVGiaTzcRkwZvzBjQk1ZbY0aa", "url": endpoint_url, "description": "é".repeat(600) });
    let odd = json!({ "id": "ep_2ZjVGiaTzcRkwZvzBjQk1ZbY0bb", "url": "ftp://example.com" });
    Some(match path.split('?').next()?.rsplit('/').next()? {
        "event-type" => list(json!([])),
        "app" => list(json!([{ "id": "app_2ZjVGiaTzcRkwZvzBjQk1ZbY0aa", "name": "App" }])),
        "endpoint" => list(json!([usual, odd])),
        "secret" => json!({ "key": "whsec_MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIz" }),
        "headers" => json!({ "headers": {}, "sensitive": [] }),
        "oauth-config" => json!({ "clientId": "me" }),
        _ => return None,
    })
}

#[tokio::test]
async fn an_import_outlasts_a_bad_gateway_and_tells_what_it_leaves() {
    let rig = Rig::new().serve().await;
    let receiver = Sink::ok();
    let endpoint_url = receiver.url("/");
    let has_failed = AtomicBool::new(false);
    let source = Sink::new(move |hit| match hosted_svix(&hit.path, &endpoint_url) {
        _ if !has_failed.swap(true, Ordering::Relaxed) => Reply::status(502),
        Some(answer) => Reply::status(200).body(answer.to_string()),
        None => Reply::status(404),
    });
    let url = source.url("");
    let import = async |more: &[&str]| {
        run(rig.client(&[&["import", "svix", "--url", &url, "--token", "theirs"], more].concat()), b"").await
    };
    let foreseen = import(&["--dry-run"]).await.out;
    for phrase in ["1 application and 1 endpoint", "description was cut", "oauth-config was not copied", "Not copied:"]
    {
        says(&foreseen, phrase);
    }
    assert_eq!(import(&[]).await.out, foreseen.replace("Would copy", "Copied"));

    source.behave(|_| Reply::status(429).header("retry-after", "3600"));
    let refused = import(&[]).await;
    assert!(!refused.ok && refused.err.contains("429"), "{}", refused.err);
}
