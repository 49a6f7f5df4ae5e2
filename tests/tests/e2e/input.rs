//! Requests, files and answers as they really come.

use crate::prelude::*;
use flate2::{Compression, write::GzEncoder};
use std::io::Write;
use tallyhook_tests::rig::ADMIN_TOKEN;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

with_and_without_archive!(deliveries_are_chosen_by_time);

fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

async fn deliveries_are_chosen_by_time(rig: Rig) {
    let rig = rig.with("retention", "1h").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    for last in [3, 6, 9] {
        rig.amqp().await.publish(counted("a", last - 2..=last)).await;
        sub.settles(last).await;
        rig.advance(Span::minutes(if rig.has_archive() { 40 } else { 1 }));
    }
    let all = sub.deliveries("").await;
    let [since, until] = [3, 5].map(|index| all[index]["created_at"].as_str().unwrap());
    assert_eq!(sub.numbers(&format!("since={since}")).await, Vec::from_iter(4..=9));
    assert_eq!(sub.numbers(&format!("since={since}&until={until}&order=desc")).await, [6, 5, 4]);
    assert_eq!(sub.numbers(&format!("until={until}&status=delivered")).await, one_to(6));
    assert_eq!(sub.numbers("since=2999-01-01T00:00:00Z").await, [0; 0]);
}

#[tokio::test]
async fn every_native_route_refuses_a_parameter_that_it_does_not_declare() {
    let rig = Rig::new().serve().await;
    let document = rig.api.get("/openapi.json").await.expect(200);
    let routes = document["paths"].as_object().unwrap();
    assert!(routes.len() > 20);
    for (route, methods) in routes {
        for method in methods.as_object().unwrap().keys() {
            let path = format!("{}?stauts=failed", route.replace("{increment_id}", "1").replace(['{', '}'], ""));
            let refusal = rig.api.call(&method.to_uppercase(), &path, Value::Null).await;
            assert_eq!((refusal.status, &refusal.json["field"]), (422, &json!("stauts")), "{method} {route}");
        }
    }
}

#[tokio::test]
async fn a_filter_works_or_says_why_not() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let with_filter = |filter: &str| json!({ "url": sink.url("/"), "filter": filter });
    let refusal = rig.api.try_subscribe("a", with_filter("data.detail-type == 'Shipped'")).await.expect(422);
    says(&refusal["detail"], "data['detail-type']");
    let by_name = rig.api.subscribe("a", with_filter("data['detail-type'] == 'Shipped'")).await;
    let by_tag = rig.api.subscribe("a", with_filter("data.tags.contains('vip')")).await;
    let failing = rig.api.subscribe("a", with_filter("data.total > 100")).await;
    rig.api.publish("a", "x", r#"{"detail-type":"Shipped","tags":["vip"],"total":"120"}"#).await;
    for sub in [by_name, by_tag] {
        assert_eq!(sub.settles(1).await["filter_error"], Value::Null);
    }
    until("the failure to show", async || failing.read().await["filter_error"]["cause"].is_string()).await;
    says(&failing.read().await["warnings"], "The filter failed");
    let mended = failing.patch(json!({ "filter": "int(data.total) > 100" })).await.expect(200);
    assert_eq!(mended["filter_error"], Value::Null);
}

#[tokio::test]
async fn what_a_command_prints_as_json_its_counterpart_reads() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let command = async |words: &str, input: &str| {
        let ran = run(rig.client(&Vec::from_iter(words.split(' '))), input.as_bytes()).await;
        assert!(ran.ok, "{words}: {}", ran.err);
        ran.out
    };
    let document = "openapi: 3.1.0\nwebhooks:\n  paid:\n    post:\n      requestBody:\n        content:\n          \
        application/json:\n            schema: { examples: [{ z: 1.10, a: 2 }] }\n";
    command("event-types import -", document).await;
    let listed = command("event-types list --json", "").await;
    rig.api.call("DELETE", "/v1/event-types/paid", Value::Null).await.expect(204);
    command("event-types import -", &listed).await;

    let sub = rig.api.subscribe("default", json!({ "url": sink.url("/"), "dialect": "svix" })).await;
    sub.post("test", json!({ "type": "paid" })).await.expect(202);
    assert_eq!(sink.wait(1).await[0].text(), r#"{"z":1.10,"a":2}"#);

    let shown = command(&format!("subscriptions show {} --json", sub.id), "").await;
    let created = command("subscriptions create --tenant copy --file - --json", &shown).await;
    command("subscriptions create --tenant second --file -", &created).await;
    command("subscriptions create --tenant third --file -", &command("subscriptions list --json", "").await).await;
    assert_eq!(rig.api.subscriptions("third").await.len(), 1);
    let id = rig.api.publish("default", "paid", r#"{"n":1.50}"#).await;
    sub.settles(2).await;
    let event = command(&format!("events show {id} --json"), "").await;
    command("publish --tenant copy --file -", &event).await;
    assert_eq!(sink.wait(3).await[2].text(), r#"{"n":1.50}"#);
}

#[tokio::test]
async fn gzip_changes_no_limit_and_hides_no_answer() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|_| Reply::status(400).header("content-encoding", "gzip").body(gzip(b"no such order")));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let events = vec![json!({ "type": "x", "data": "x".repeat(500_000) }); 3];
    let request = rig.api.request("POST", "/v1/tenants/a/events/batch").header("content-encoding", "gzip");
    let body = gzip(json!({ "events": events }).to_string().as_bytes());
    Answer::of(request.body(body)).await.unwrap().expect(202);
    assert_eq!(sub.attempted(3, 1).await["attempts"][0]["response"], "no such order");
}

#[tokio::test]
async fn a_token_that_kept_its_quotes_is_told_so() {
    let rig = Rig::new().with("admin_token", &format!("\"{ADMIN_TOKEN}\"")).serve().await;
    says(rig.logs(), "TALLYHOOK_ADMIN_TOKEN is wrapped in quotes");
    says(rig.api.get("/v1/tenants").await.expect(401), "quotes");
    assert!(!rig.api.with_token("another-token-altogether").get("/v1/tenants").await.text.contains("quotes"));
}

#[tokio::test]
async fn a_refusal_keeps_the_connection_or_says_that_it_closes() {
    let rig = Rig::new().serve().await;
    let mut connection = TcpStream::connect(rig.api.base.trim_start_matches("http://")).await.unwrap();
    let head = "POST /v1/tenants/a/events HTTP/1.1\r\nHost: x\r\nContent-Length: 300000\r\n\r\n";
    for sent in [300_000, 300_000, 10] {
        connection.write_all(format!("{head}{}", " ".repeat(sent)).as_bytes()).await.unwrap();
        let mut answer = Vec::new();
        while !answer.ends_with(b"}") {
            assert!(connection.read_buf(&mut answer).await.unwrap() > 0, "it closed unannounced");
        }
        let answer = String::from_utf8(answer).unwrap().to_lowercase();
        says(&answer, "401");
        assert_eq!(answer.contains("connection: close"), sent == 10, "{answer}");
    }
}

#[tokio::test]
async fn quadernos_pages_lead_through_every_webhook() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let api = rig.api.with_token(&rig.api.new_key("a").await.1);
    let path = "/compat/quaderno/api/webhooks.json";
    for n in 0..27 {
        let webhook = json!({ "url": sink.url(&format!("/{n}")), "events_types": ["invoice.created"] });
        api.call("POST", path, webhook).await.expect(201);
    }
    let mut ids = Vec::new();
    loop {
        let before = ids.last().map_or(String::new(), |id| format!("&created_before={id}"));
        let page = api.get(&format!("{path}?limit=10{before}")).await.expect(200);
        if page == json!([]) {
            break;
        }
        ids.extend(page.as_array().unwrap().iter().map(|webhook| webhook["id"].as_u64().unwrap()));
    }
    assert!(ids.len() == 27 && ids.is_sorted_by(|a, b| a > b), "{ids:?}");
}
