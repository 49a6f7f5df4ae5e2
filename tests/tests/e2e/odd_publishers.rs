//! Messages as libraries and frameworks send them, and topics as people type them.

use crate::prelude::*;
use flate2::{Compression, read};
use lapin::types::AMQPValue;
use std::io::Read;
use tallyhook_tests::{
    amqp::header_text,
    servers::{OwnRabbit, control},
};

fn all_of(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    all_of(read::GzEncoder::new(bytes, Compression::fast()))
}

async fn reason(amqp: &tallyhook_tests::amqp::Amqp) -> String {
    header_text(&amqp.take_rejected().await, "x-tallyhook-reason").unwrap()
}

#[tokio::test]
async fn a_tenant_header_in_any_spelling_never_reaches_another_tenant() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let acme = rig.api.subscribe("acme", json!({ "url": sink.url("/") })).await;
    let others = rig.api.subscribe("default", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    let named = |event: Outgoing, name, tenant: &str| event.header(name, AMQPValue::LongString(tenant.into()));
    amqp.publish(["Tenant", "TENANT", "tenant "].map(|name| named(Outgoing::new("x", "1"), name, "acme"))).await;
    amqp.publish(["other", "acme"].map(|second| named(Outgoing::new("x", "1").tenant("acme"), "Tenant", second))).await;
    says(reason(&amqp).await, "bad_tenant: the tenant header is given in several spellings");
    acme.settles(4).await;
    assert_eq!(others.read().await["increment_id"], 0);
}

#[tokio::test]
async fn compressed_bodies_are_inflated_but_never_past_the_limit() {
    let rig = Rig::new().with("max_payload", "1000").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("default", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    let encoded =
        |(encoding, body): (&str, Vec<u8>)| Outgoing::new("x", body).with(|p| p.with_content_encoding(encoding.into()));
    let text = format!("\"é{}\"", "a".repeat(996));
    let utf8 = text.as_bytes();
    let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let zlib = all_of(read::ZlibEncoder::new(utf8, Compression::fast()));
    let good = [
        ("gzip", gzip(utf8)),
        ("gzip:UTF-8", gzip(utf8)),
        ("GZIP, ISO-8859-1", gzip(&Vec::from_iter(text.chars().map(|c| c as u8)))),
        ("gzip:UTF-16LE", gzip(&utf16)),
        ("deflate", zlib.clone()),
        ("utf-8", zlib),
        ("deflate", all_of(read::DeflateEncoder::new(utf8, Compression::fast()))),
        ("gzip", utf8.into()),
    ];
    amqp.publish(good.map(encoded)).await;
    let request = rig.api.request("POST", "/v1/tenants/default/events").header("content-encoding", "gzip");
    Answer::of(request.body(gzip(format!(r#"{{"type":"x","data":{text}}}"#).as_bytes()))).await.unwrap().expect(202);
    sub.settles(9).await;
    assert!(sink.hits().iter().all(|hit| hit.text().ends_with(&format!("{text}}}"))));
    for (message, cause) in [
        (("gzip", gzip(&vec![b' '; 20 << 20])), "too_large: the payload inflates to more"),
        (("gzip", gzip(utf8)[..20].into()), "not_text: the payload is not valid gzip"),
        (("br", vec![0x8b, 2, 0x80]), "not_text: the payload is compressed with br"),
    ] {
        amqp.publish([encoded(message)]).await;
        says(reason(&amqp).await, cause);
    }
}

#[tokio::test]
async fn topics_match_as_in_amqp_and_a_slip_is_refused_with_its_mend() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let subscribe =
        async |topic: &str| rig.api.try_subscribe("a", json!({ "url": sink.url("/"), "topics": ["z", topic] })).await;
    for topic in ["order.#", "#", "#.paid"] {
        subscribe(topic).await.expect(201);
    }
    assert_eq!(subscribe("order.>").await.expect(422)["detail"], "topics[1]: would match nothing; write `order.*`");
    for kind in ["orders", "order", "order.line.paid"] {
        rig.api.publish("a", kind, "1").await;
    }
    for (sub, count) in rig.api.subscriptions("a").await.iter().zip([2, 3, 1]) {
        sub.settles(count).await;
    }
}

#[tokio::test]
async fn an_id_that_comes_with_another_event_is_rejected_and_a_true_repeat_is_not() {
    let rig = Rig::new().with("retention", "1s").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    let event = |kind, payload| Outgoing::new(kind, payload).tenant("a").id("same");
    // In one batch with the first, and again once only the id is remembered.
    for round in 1..=2 {
        amqp.publish([event("x", "1"), event("x", "2"), event("y", "1"), event("x", " 1\n")]).await;
        for _ in 0..2 {
            assert_eq!(
                reason(&amqp).await,
                "id_reused: the message id was used for an event with another type or payload"
            );
        }
        rig.metric_reaches("events_repeated_total", (2 * round - 1).into()).await;
        until("its history to go", async || sub.get("/events").await.status == 410).await;
    }
    assert_eq!((sink.count(), amqp.depth("rejected").await), (1, 0));
}

#[tokio::test]
async fn mixed_priorities_are_warned_of() {
    let rig = Rig::new().serve().await;
    let amqp = rig.amqp().await;
    amqp.publish([Outgoing::new("x", "1"), Outgoing::new("x", "1").with(|p| p.with_priority(4))]).await;
    rig.metric_reaches("events_unmatched_total", 2.0).await;
    assert!(!rig.logs().contains("different priorities"));
    amqp.publish([Outgoing::new("x", "1").with(|p| p.with_priority(0))]).await;
    until("the warning", async || rig.logs().contains("different priorities")).await;
}

/// Up to 4.2 RabbitMQ closes the channel. From 4.3 it only cancels the consumer, which `make newest` tries.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_rabbitmq_takes_back_from_a_stopped_intake_is_numbered_once() {
    let rabbit = tokio::task::block_in_place(|| OwnRabbit::start("consumer_timeout = 8000"));
    control(&rabbit.setup, &["eval", "application:set_env(rabbit, channel_tick_interval, 500)."]);
    let rig = Rig::on(&rabbit.setup.url(), &tallyhook_tests::servers::REDIS.url());
    let mut rig = rig.with("subscription_backlog", "2KB").with("on_overflow", "stop").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("default", json!({ "url": sink.url("/") })).await;
    sub.act("pause").await;
    // All are taken at once, since 4.3 sets its timer for the first alone, and that one is acknowledged.
    rig.stop("serve", Signal::TERM).await;
    rig.amqp().await.publish(Vec::from_iter((1..=30).map(|n: u8| Outgoing::new("x", n.to_string())))).await;
    rig.start("serve").await;
    let returns =
        || rig.logs().lines().filter(|line| line.contains("working again") && line.contains("\"events\"")).count();
    until("the consumer to be ended, and to come back", async || returns() > 0).await;
    // At a moment when the timeout is far off, since events without an id may repeat if it falls as they are stored.
    sub.act("resume").await;
    sub.settles(30).await;
    rig.api.publish("default", "x", "31").await;
    sub.settles(31).await;
    assert_eq!(sorted(sink.hits().iter().map(|hit| hit.json()["data"].as_u64().unwrap()).collect()), one_to(31));
}
