//! Events and requests that are wrong, odd, or merely saved in another way.

use crate::prelude::*;
use lapin::types::{AMQPValue, FieldTable};
use tallyhook_broker::{Broker, Config, Error, Nodes};
use tallyhook_tests::{
    amqp::{Amqp, header_text},
    proxy::{Proxy, each_frame},
};

fn nested(depth: usize) -> String {
    format!("{}{}", "[".repeat(depth), "]".repeat(depth))
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[tokio::test]
async fn bad_events_are_rejected_unchanged_take_no_number_and_hold_up_nothing() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("default", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    let event = |body: &[u8]| Outgoing::new("some.type", body).id("the id");
    let cases = [
        (event(b""), "empty"),
        (event(b"{\"a\": }"), "not_json: the payload is not JSON: expected value at line 1 column 7"),
        (event(b"\"caf\xe9\""), "not_text"),
        (event(&[b'1'; (1 << 20) + 1]), "too_large"),
        (event(nested(129).as_bytes()), "too_deep"),
        (event(b"1").tenant("a/b"), "bad_tenant"),
        (event(b"1").header("tenant", AMQPValue::Double(1.5)), "bad_tenant"),
        (Outgoing::new("", "1").id("the id"), "bad_type"),
        (event(b"?").with(|all| all.with_expiration("60000".into()).with_user_id("guest".into())), "not_json"),
    ];
    let good = counted("default", 1..=cases.len() as u64);
    amqp.publish(cases.iter().zip(good).flat_map(|((bad, _), good)| [bad.clone(), good]).collect::<Vec<_>>()).await;
    sub.settles(cases.len() as u64).await;
    assert!(sink.hits().iter().all(|hit| hit.json()["data"]["n"] == hit.number()));
    for (sent, reason) in cases {
        let rejected = amqp.take_rejected().await;
        says(header_text(&rejected, "x-tallyhook-reason").unwrap(), reason);
        assert!(rejected.data == sent.body && rejected.routing_key.as_str() == sent.kind, "{reason}");
        assert_eq!(
            (rejected.properties.message_id(), rejected.properties.expiration()),
            (sent.properties.message_id(), &None)
        );
    }
    assert_eq!(rig.metric("events_rejected_total{cause=\"bad_tenant\"}").await, 2.0);
}

/// No client that we can link will send bytes that are not UTF-8, so they are put in on the way.
fn garble(held: &mut Vec<u8>) -> Vec<u8> {
    each_frame(held, |frame| {
        let marks: Vec<_> = frame
            .windows(4)
            .enumerate()
            .filter(|(_, four)| [b"~~~~", b"~~00"].iter().any(|mark| four == mark))
            .map(|(at, _)| at)
            .collect();
        marks.into_iter().for_each(|at| frame[at] = if frame[at + 3] == b'0' { 0 } else { 0xff });
        true
    })
}

#[tokio::test]
async fn an_inbox_names_the_garbled_message_that_closed_it_behind_others() {
    let rig = Rig::new();
    let proxy = Proxy::rewriting(RABBIT.setup.port, garble).await;
    let nodes = Nodes::parse(&rig.amqp_url, None).unwrap();
    let broker = Broker::new(Config { nodes, namespace: rig.namespace.clone(), exchanges: 1 });
    let mut inbox = broker.events(0, 10, false).await.unwrap();
    let amqp = Amqp::connect(&format!("amqp://127.0.0.1:{}", proxy.port), &rig.namespace).await.unwrap();
    amqp.publish(counted("a", 1..=2)).await;
    let taken = inbox.next_batch(1, usize::MAX).await.unwrap();
    assert!(!inbox.was_garbled().await);

    amqp.publish([Outgoing::new("~~~~", "0")]).await;
    until("the connection to end", async || !inbox.is_open()).await;
    assert!(inbox.was_garbled().await);
    assert!(matches!(inbox.ack_through(&taken[0]).await, Err(Error::Unavailable(_))), "an ack cannot tell why");
}

#[tokio::test]
async fn names_that_are_not_utf8_stop_nothing() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let proxy = Proxy::rewriting(RABBIT.setup.port, garble).await;
    let sub = rig.api.subscribe("default", json!({ "url": sink.url("/"), "ordered": true })).await;
    let mut inner = FieldTable::default();
    inner.insert("~~~~".into(), true.into());
    let events = [
        Outgoing::new("x", "1").id("a"),
        Outgoing::new("~~~~", "0"),
        Outgoing::new("x", "2").with(|all| all.with_correlation_id("~~~~".into())),
        Outgoing::new("x", "0").id("~~~~"),
        Outgoing::new("~~00", "0").id("~~00").header("~~00", 1.into()),
        Outgoing::new("x", "3").header("~~~~", 1.into()).header("nested", AMQPValue::FieldTable(inner)),
    ];
    Amqp::connect(&format!("amqp://127.0.0.1:{}", proxy.port), &rig.namespace).await.unwrap().publish(events).await;
    sub.settles(3).await;
    assert_eq!(sink.hits().iter().map(|hit| hit.json()["data"].clone()).collect::<Vec<_>>(), [1, 2, 3]);
    let amqp = rig.amqp().await;
    for reason in ["bad_type: the routing key must be UTF-8", "bad_id", "U+0000"] {
        says(header_text(&amqp.take_rejected().await, "x-tallyhook-reason").unwrap(), reason);
    }
}

#[tokio::test]
async fn events_as_people_really_save_them_arrive_as_utf8() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("42", json!({ "url": sink.url("/") })).await;
    let payload = "{\r\n\"é\": 1\r\n}";
    let latin = b"{\r\n\"\xe9\": 1\r\n}";
    let event = |body: Vec<u8>| Outgoing::new("x", body).header("tenant", AMQPValue::ShortShortInt(42));
    let forms = [
        event(format!("\u{feff}{payload}\r\n").into()),
        event(utf16(&format!("\u{feff}{payload}"))),
        event(utf16(payload)),
        event(latin.into()).with(|all| all.with_content_type("application/json; charset=windows-1252".into())),
        event(latin.into()).with(|all| all.with_content_encoding("ISO-8859-1".into())),
    ];
    rig.amqp().await.publish(forms).await;
    let over_http = utf16(&format!("\u{feff}{{\"type\": \"x\", \"data\": {payload}}}"));
    rig.api.try_call("POST", "/v1/tenants/42/events", Some(over_http)).await.unwrap().expect(202);
    sub.settles(6).await;
    assert!(sink.hits().iter().all(|hit| hit.text().ends_with(&format!("\"data\":{payload}}}"))));
}

#[tokio::test]
async fn odd_types_and_ids_break_no_header_or_body() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let odd = "a\"b\\\r\nX-Evil: 1\té{{ id }}";
    let tenant = "{x}:* ü%";
    rig.api.subscribe(tenant, json!({ "url": sink.url("/standard") })).await;
    rig.api
        .subscribe(
            tenant,
            json!({ "url": sink.url("/github"), "dialect": "custom", "options": { "preset": "github" } }),
        )
        .await;
    rig.amqp().await.publish([Outgoing::new(odd, "1").tenant(tenant).id(odd)]).await;
    assert!(sink.wait(2).await.iter().all(|hit| !hit.headers.contains_key("x-evil")));
    let body = sink.hits_on("/standard")[0].json();
    assert_eq!((&body["type"], &body["id"]), (&json!(odd), &json!(odd)));
    assert_eq!(sink.hits_on("/github")[0].header("x-github-event"), "a\"b\\%0D%0AX-Evil: 1%09%C3%A9{{ id }}");
}

#[tokio::test]
async fn the_api_refuses_beyond_its_limits_and_accepts_up_to_them() {
    let rig = Rig::new().with("api_rate_limit", "1").serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let event = |data: &str| format!(r#"{{"type":"x","data":{data}}}"#);
    for (body, status, field) in [
        (event(&"1".repeat(1 << 20)), 202, None),
        (event(&nested(128)), 202, None),
        (event(&"1".repeat((1 << 20) + 1)), 413, Some("data")),
        (event(&"1".repeat(5 << 20)), 413, Some("body")),
        (event(&nested(129)), 422, Some("data")),
        (event(&nested(200_000)), 422, Some("data")),
        (String::new(), 422, Some("body")),
        ("[]".into(), 422, Some("body")),
        (json!({ "type": "a\0b", "data": 1 }).to_string(), 422, Some("type")),
        (r#"{"type":"x"}"#.into(), 422, Some("data")),
        (json!({ "type": "x".repeat(256), "data": 1 }).to_string(), 422, Some("type")),
        (json!({ "type": "x", "data": 1, "id": "é".repeat(128) }).to_string(), 422, Some("id")),
    ] {
        let answer = rig.api.try_call("POST", "/v1/tenants/a/events", Some(body.into())).await.unwrap();
        assert_eq!((answer.status, answer.json["field"].as_str()), (status, field), "{}", answer.text);
    }
    assert_eq!(sub.settles(2).await["events_sent"], 2);

    let key = rig.api.new_key("a").await.1;
    for (token, path) in [(&key, sub.path.clone()), (&sub.feed_token, format!("{}/events?after=2", sub.path))] {
        let limited = eventually("a 429", async || {
            Some(rig.api.with_token(token).get(&path).await).filter(|answer| answer.status != 200)
        })
        .await;
        assert_eq!((limited.status, limited.headers["retry-after"].as_bytes()), (429, &b"1"[..]));
    }
    for _ in 0..10 {
        sub.read().await;
    }
}

#[tokio::test]
async fn the_list_of_rejections_follows_the_queue_and_pages_through_messages_with_no_id() {
    let rig = Rig::new().serve().await;
    let amqp = rig.amqp().await;
    let listed = async || {
        let mut excerpts = Vec::new();
        let mut cursor = Some(String::new());
        while let Some(after) = cursor {
            let page = rig.api.get(&format!("/v1/rejected?limit=1&after={after}")).await.expect(200);
            excerpts.extend(page["data"].as_array().unwrap().iter().map(|one| one["excerpt"].clone()));
            cursor = page["next"].as_str().inspect(|next| assert_ne!(*next, "")).map(String::from);
        }
        excerpts
    };
    amqp.publish(vec![Outgoing::new("x", "not JSON"); 3]).await;
    until("their rejection", async || listed().await == ["not JSON"; 3]).await;
    let queue = format!("{}.rejected", amqp.namespace);
    until("the purge", async || {
        amqp.channel.queue_purge(queue.as_str().into(), Default::default()).await.unwrap();
        listed().await.is_empty()
    })
    .await;

    for body in ["a", "b", "b"] {
        let sent = amqp.channel.basic_publish(
            "".into(),
            queue.as_str().into(),
            Default::default(),
            body.as_bytes(),
            Default::default(),
        );
        sent.await.unwrap().await.unwrap();
    }
    until("those with no id", async || listed().await == ["b", "b", "a"]).await;
    for _ in 0..10 {
        let (one, other) = tokio::join!(listed(), listed());
        assert_eq!([one.len(), other.len()], [3, 3]);
    }
    assert_eq!(rig.api.call("POST", "/v1/rejected/discard", json!({ "ids": [""] })).await.expect(200)["count"], 0);
}

#[tokio::test]
async fn a_rejection_that_another_client_held_is_listed_as_before() {
    let rig = Rig::new().serve().await;
    let amqp = rig.amqp().await;
    let listed = async || rig.api.get("/v1/rejected").await.expect(200)["data"].take();
    amqp.publish(["a", "b", "c"].map(|body| Outgoing::new("x", body))).await;
    let before = eventually("their rejection", async || Some(listed().await).filter(|all| all[2].is_object())).await;

    let queue = format!("{}.rejected", amqp.namespace);
    let take = async || amqp.channel.basic_get(queue.as_str().into(), Default::default()).await.unwrap();
    let held = eventually("one to hold", take).await;
    until("it to be left out", async || listed().await[2].is_null()).await;
    held.reject(lapin::options::BasicRejectOptions { requeue: true }).await.unwrap();
    until("it to be back in its place, with its time", async || listed().await == before).await;
}

#[tokio::test]
async fn a_page_of_rejections_keeps_its_place_and_a_publisher_cannot_name_its_own() {
    let rig = Rig::new().serve().await;
    let forged = |body| {
        Outgoing::new("x", body).header("X-Tallyhook-Rejection", lapin::types::AMQPValue::LongString("rej_mine".into()))
    };
    rig.amqp().await.publish(["a", "b", "c", "d"].map(forged)).await;
    let page = async |query: &str| rig.api.get(&format!("/v1/rejected?{query}")).await.expect(200);
    until("their rejection", async || page("").await["data"][3].is_object()).await;
    let first = page("limit=2").await;
    let last_shown = json!({ "ids": [first["data"][1]["id"]] });
    assert_eq!(rig.api.call("POST", "/v1/rejected/discard", last_shown).await.expect(200)["count"], 1);
    until("the next page", async || {
        let next = page(&format!("after={}", first["next"].as_str().unwrap())).await;
        next["data"].as_array().unwrap().iter().map(|one| &one["excerpt"]).eq(&[json!("b"), json!("a")])
    })
    .await;
}
