//! Events as a resource: listing, finding, erasing, channels and batches; and deleting a tenant.

use crate::prelude::*;
use lapin::types::AMQPValue;

with_and_without_archive!(
    events_are_listed_and_found_even_if_they_matched_nothing,
    erasing_takes_the_payload_and_responses_and_keeps_the_number,
    a_deleted_tenant_leaves_nothing_behind,
);

const EVENTS: &str = "/v1/tenants/a/events";

async fn ids(rig: &Rig, query: &str) -> Vec<String> {
    let mut all = Vec::new();
    let mut after = String::new();
    loop {
        let page = rig.api.get(&format!("{EVENTS}?{query}&after={after}")).await.expect(200);
        all.extend(page["data"].as_array().unwrap().iter().map(|event| event["id"].as_str().unwrap().to_owned()));
        let Some(next) = page["next"].as_str() else { return all };
        after = next.into();
    }
}

async fn event(rig: &Rig, id: &str) -> Value {
    eventually(id, async || Some(rig.api.get(&format!("{EVENTS}/{id}")).await).filter(|answer| answer.status == 200))
        .await
        .json
}

async fn events_are_listed_and_found_even_if_they_matched_nothing(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.path == "/good", 400));
    let good = rig
        .api
        .subscribe("a", json!({ "url": sink.url("/good"), "topics": ["paid"], "headers": { "Authorization": "hush" } }))
        .await;
    let bad = rig.api.subscribe("a", json!({ "url": sink.url("/bad"), "topics": ["paid"], "retry": [] })).await;
    for (id, kind) in [("1", "paid"), ("batch", "other"), ("3", "paid"), ("4", "other")] {
        rig.api.call("POST", EVENTS, json!({ "type": kind, "id": id, "data": [id] })).await.expect(202);
        event(&rig, id).await;
        tokio::time::sleep(Duration::from_millis(3)).await;
    }
    tokio::join!(good.settles(2), bad.settles(2));
    rig.history_leaves_redis("a").await;

    let third = event(&rig, "3").await;
    let unmatched = event(&rig, "batch").await;
    let deliveries = json!([
        { "subscription_id": good.id, "increment_id": 2, "status": "delivered" },
        { "subscription_id": bad.id, "increment_id": 2, "status": "failed" },
    ]);
    assert_eq!((&third["type"], &third["data"], &third["deliveries"]), (&json!("paid"), &json!(["3"]), &deliveries));
    assert_eq!((&unmatched["data"], &unmatched["deliveries"]), (&json!(["batch"]), &json!([])));
    let [since, until] = [&unmatched, &third].map(|one| one["created_at"].as_str().unwrap().to_owned());
    assert_eq!(ids(&rig, "limit=1").await, ["4", "3", "batch", "1"]);
    assert_eq!(ids(&rig, "type=paid&limit=1").await, ["3", "1"]);
    assert_eq!(ids(&rig, &format!("since={since}&until={until}")).await, ["3", "batch"]);
    assert_eq!(rig.api.get(&format!("{EVENTS}?since=yesterday")).await.expect(422)["field"], "since");

    let hit = sink.hits_on("/good").into_iter().find(|hit| hit.number() == 2).unwrap();
    assert_eq!(event(&rig, hit.header("webhook-id")).await, third);
    for id in ["3", hit.header("webhook-id")] {
        rig.api.get(&format!("/v1/tenants/b/events/{id}")).await.expect(404);
    }
    let delivery = good.get("/deliveries/2").await.expect(200);
    assert_eq!(
        (&delivery["webhook_id"], &delivery["request"]["body"]),
        (&json!(hit.header("webhook-id")), &json!(hit.text()))
    );
    assert_eq!(delivery["request"]["headers"]["authorization"], "********");
}

/// Every value in Redis and every row in the archive, as text.
fn everything_stored(rig: &Rig) -> String {
    let of_key = |key: &String| match rig.redis::<String>(&["TYPE", key]).as_str() {
        "string" => rig.redis::<Vec<u8>>(&["GET", key]),
        "hash" => rig.redis::<Vec<Vec<u8>>>(&["HVALS", key]).concat(),
        "list" => rig.redis::<Vec<Vec<u8>>>(&["LRANGE", key, "0", "-1"]).concat(),
        _ => Vec::new(),
    };
    String::from_utf8_lossy(&rig.keys().iter().flat_map(of_key).collect::<Vec<_>>()).into()
}

async fn archived_rows(rig: &Rig, table: &str, containing: &str) -> u64 {
    if !rig.has_archive() {
        return 0;
    }
    let bytes = containing.bytes().map(|byte| format!("{byte:02x}")).collect::<String>();
    let query =
        format!("SELECT count(*) FROM {table} t WHERE t::text LIKE '%{containing}%' OR t::text LIKE '%{bytes}%'");
    POSTGRES.number(&rig.namespace, &query).await
}

async fn erasing_takes_the_payload_and_responses_and_keeps_the_number(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.path == "/good" || hit.number() > 1, 500).body(hit.body.clone()));
    let good = rig.api.subscribe("a", json!({ "url": sink.url("/good") })).await;
    let waiting =
        rig.api.subscribe("a", json!({ "url": sink.url("/waiting"), "retry": ["1h"], "ordered": true })).await;
    let paused = rig.api.subscribe("a", json!({ "url": sink.url("/paused") })).await;
    paused.act("pause").await;
    for (id, data) in [("gone", "Zoe7"), ("stays", "Max7")] {
        rig.api.call("POST", EVENTS, json!({ "type": "x", "id": id, "data": data })).await.expect(202);
    }
    tokio::join!(good.settles(2), waiting.attempted(1, 1));
    rig.history_leaves_redis("a").await;
    says(everything_stored(&rig), "Zoe7");
    assert_eq!(archived_rows(&rig, "events", "Zoe7").await, u64::from(rig.has_archive()));

    rig.api.call("DELETE", &format!("{EVENTS}/gone/payload"), Value::Null).await.expect(204);
    paused.act("resume").await;
    tokio::join!(waiting.settles(2), paused.settles(2));
    let erased = event(&rig, "gone").await;
    let statuses: Vec<_> = erased["deliveries"].as_array().unwrap().iter().map(|one| &one["status"]).collect();
    assert_eq!((&erased["data"], &erased["erased"]), (&Value::Null, &json!(true)));
    assert_eq!(statuses, ["delivered", "skipped", "skipped"]);
    for sub in [&good, &waiting, &paused] {
        let feed = sub.get("/events").await.expect(200)["data"].take();
        assert_eq!(
            (&feed[0]["increment_id"], &feed[0]["erased"], &feed[1]["data"]),
            (&json!(1), &json!(true), &json!("Max7"))
        );
        assert!(!sub.get("/deliveries/1").await.text.contains("Zoe7"));
    }
    good.post("replay", json!({})).await.expect(202);
    good.settles(2).await;
    assert_eq!(sink.hits().iter().filter(|hit| hit.number() == 1).count(), 2, "it is never sent again");
    rig.history_leaves_redis("a").await;
    assert!(!everything_stored(&rig).contains("Zoe7"));
    assert_eq!((archived_rows(&rig, "events", "Zoe7").await, archived_rows(&rig, "deliveries", "Zoe7").await), (0, 0));
    rig.api.call("DELETE", &format!("{EVENTS}/none/payload"), Value::Null).await.expect(404);
}

async fn a_deleted_tenant_leaves_nothing_behind(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::ok();
    let path = "/v1/tenants/leaver";
    rig.api.get(path).await.expect(404);
    let named =
        rig.api.call("PUT", path, json!({ "name": "Leaver Ltd", "metadata": { "plan": "pro" } })).await.expect(200);
    assert_eq!(named, json!({ "id": "leaver", "name": "Leaver Ltd", "metadata": { "plan": "pro" } }));
    assert_eq!(rig.api.get("/v1/tenants").await.expect(200)["data"][0]["display_name"], "Leaver Ltd");
    let sub = rig.api.subscribe("leaver", json!({ "url": sink.url("/"), "topics": ["count"] })).await;
    let other = rig.api.subscribe("b", json!({ "url": sink.url("/") })).await;
    let key = rig.api.with_token(&rig.api.new_key("leaver").await.1);
    let link = key.call("POST", &format!("{path}/portal-links"), Value::Null).await.expect(201)["url"].take();
    let amqp = rig.amqp().await;
    amqp.publish(
        [counted("leaver", 1..=300), counted("b", 1..=3), vec![Outgoing::new("other", "1").tenant("leaver")]].concat(),
    )
    .await;
    tokio::join!(sub.settles(300), other.settles(3));
    sub.act("pause").await;
    amqp.publish(counted("leaver", 301..=400)).await;
    sub.reaches(json!({ "pending": 100 })).await;
    assert_eq!(key.get(path).await.expect(200), named);
    key.call("DELETE", path, Value::Null).await.expect(401);

    rig.api.call("DELETE", path, Value::Null).await.expect(204);
    key.get(path).await.expect(401);
    assert_eq!(rig.api.http.get(link.as_str().unwrap()).send().await.unwrap().status(), 410);
    for gone in [path, &sub.path, &format!("{path}/events/1")] {
        rig.api.get(gone).await.expect(404);
    }
    assert_eq!(rig.api.get(&format!("{path}/events")).await.expect(200)["data"], json!([]));
    // The time of its deletion, a counter and its part of the audit trail stay until they expire.
    let stays = |key: &str| ["deleted:", "remembered:", "audited:"].iter().any(|name| key.contains(name));
    let is_its_own = |key: &String| key.contains("leaver") && !stays(key);
    until("its keys to go", async || !rig.keys().iter().any(is_its_own)).await;
    until("all but the other's events to go", async || {
        rig.keys().iter().filter(|key| key.contains(":e:")).count() <= 3
    })
    .await;
    until("its rows to go", async || archived_rows(&rig, "events", "leaver").await == 0).await;
    assert_eq!(other.numbers("").await, [1, 2, 3]);

    // One of the same name starts afresh, and may use the same ids.
    let again = rig.api.subscribe("leaver", json!({ "url": sink.url("/") })).await;
    amqp.publish(counted("leaver", 1..=2)).await;
    again.settles(2).await;
}

#[tokio::test]
async fn a_subscription_with_channels_takes_only_events_that_share_one() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let all = rig.api.subscribe("a", json!({ "url": sink.url("/all") })).await;
    let some = rig.api.subscribe("a", json!({ "url": sink.url("/some"), "channels": ["eu", "us"] })).await;
    let on = |id, header| Outgoing::new("x", "1").tenant("a").id(id).header("channels", header);
    let text = |text: &str| AMQPValue::LongString(text.into());
    let amqp = rig.amqp().await;
    amqp.publish([
        on("1", text("asia, eu")),
        on("2", AMQPValue::FieldArray(vec![text("us")].into())),
        on("3", text("EU")),
        on("4", text("a b!")),
    ])
    .await;
    for (id, channels) in [("5", json!(["us"])), ("6", Value::Null)] {
        rig.api
            .call("POST", EVENTS, json!({ "type": "x", "data": 1, "id": id, "channels": channels }))
            .await
            .expect(202);
    }
    tokio::join!(all.settles(5), some.settles(3));
    assert_eq!(some.deliveries("").await.iter().map(|one| &one["event_id"]).collect::<Vec<_>>(), ["1", "2", "5"]);
    assert_eq!(ids(&rig, "channel=us").await, ["5", "2"]);
    says(
        tallyhook_tests::amqp::header_text(&amqp.take_rejected().await, "x-tallyhook-reason").unwrap(),
        "bad_channels",
    );
    assert_eq!(some.patch(json!({ "channels": [""] })).await.expect(422)["field"], "channels");
}

#[tokio::test]
async fn a_batch_is_checked_whole_and_keeps_its_order() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let path = format!("{EVENTS}/batch");
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let events = |count: u64| (1..=count).map(|n| json!({ "type": "x", "data": n })).collect::<Vec<_>>();
    let twice = [1, 2].map(|n| json!({ "type": "x", "id": "same", "data": n })).into();
    let faulty = [
        (vec![], "events"),
        (events(1001), "events"),
        ([events(2), vec![json!({ "type": "", "data": 0 })]].concat(), "events[2].type"),
        (twice, "events[1].id"),
    ];
    for (events, field) in faulty {
        assert_eq!(rig.api.call("POST", &path, json!({ "events": events })).await.expect(422)["field"], field);
    }
    let send = async || {
        Answer::of(
            rig.api.request("POST", &path).header("idempotency-key", "k").json(&json!({ "events": events(1000) })),
        )
        .await
        .unwrap()
        .expect(202)
    };
    let first = send().await;
    let second = send().await;
    rig.api.publish("a", "x", "1001").await;
    sub.settles(1001).await;
    assert_eq!(first, second);
    assert!(sink.hits().iter().all(|hit| hit.json()["data"] == hit.number()));
    assert_eq!(sub.deliveries("").await[999]["event_id"], first["ids"][999]);
}
