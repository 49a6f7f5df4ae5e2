//! A name that is given again inherits nothing from whatever had it before.

use crate::prelude::*;
use tallyhook_tests::Api;

const APPS: &str = "/compat/svix/api/v1/app";

/// Returns its id.
async fn create_app(api: &Api, uid: &str, sink: &Sink, path: &str) -> String {
    let app = api.call("POST", APPS, json!({ "name": "App", "uid": uid })).await.expect(201);
    let id = app["id"].as_str().unwrap();
    api.call("POST", &format!("{APPS}/{id}/endpoint"), json!({ "url": sink.url(path) })).await.expect(201);
    id.into()
}

async fn send(api: &Api, app: &str, text: &str) {
    let message = json!({ "eventType": "x", "payload": { "text": text } });
    api.call("POST", &format!("{APPS}/{app}/msg"), message).await.expect(202);
}

fn texts(sink: &Sink, path: &str) -> Vec<Value> {
    sink.hits_on(path).iter().map(|hit| hit.json()["text"].take()).collect()
}

#[tokio::test]
async fn an_application_with_the_uid_default_gets_only_its_own_events() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    create_app(&rig.api, "default", &sink, "/app").await;
    rig.amqp().await.publish([Outgoing::new("x", r#"{"text": "no tenant"}"#)]).await;
    rig.metric_reaches("events_unmatched_total", 1.0).await;
    send(&rig.api, "default", "its own").await;
    until("its own to come", async || sink.count() > 0).await;
    assert_eq!(texts(&sink, "/app"), ["its own"]);
}

#[tokio::test]
async fn only_get_or_create_adopts_a_tenant() {
    let rig = Rig::new().serve().await;
    rig.api.new_key("acme").await;
    let app = json!({ "name": "Acme", "uid": "acme" });
    rig.api.call("POST", APPS, app.clone()).await.expect(409);
    let other = rig.api.call("POST", APPS, json!({ "name": "Other" })).await.expect(201);
    let path = format!("{APPS}/{}", other["id"].as_str().unwrap());
    rig.api.call("PATCH", &path, json!({ "uid": "acme" })).await.expect(409);

    let adopted = rig.api.call("POST", &format!("{APPS}?get_if_exists=true"), app).await.expect(200);
    let tenant = rig.api.get("/v1/tenants/acme").await.expect(200);
    assert_eq!((&tenant["name"], &adopted["uid"]), (&json!("acme"), &json!("acme")));
    assert_eq!(rig.api.get("/v1/tenants").await.expect(200)["data"].as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn a_queued_message_does_not_pass_to_the_next_owner_of_a_name() {
    let rig = Rig::new().running(&["api", "scheduler", "deliverer"]).await;
    let sink = Sink::ok();
    create_app(&rig.api, "acme", &sink, "/first").await;
    send(&rig.api, "acme", "for the first").await;
    rig.api.call("DELETE", &format!("{APPS}/acme"), Value::Null).await.expect(204);
    create_app(&rig.api, "acme", &sink, "/second").await;
    send(&rig.api, "acme", "for the second").await;

    rig.api.new_key("plain").await;
    rig.api.publish("plain", "x", "1").await;
    rig.api.call("DELETE", "/v1/tenants/plain", Value::Null).await.expect(204);
    let plain = rig.api.subscribe("plain", json!({ "url": sink.url("/plain") })).await;
    rig.api.publish("plain", "x", "2").await;

    let rig = rig.running(&["producer"]).await;
    rig.metric_reaches("events_unmatched_total", 2.0).await;
    plain.settles(1).await;
    until("both to come", async || sink.count() == 2).await;
    assert_eq!(texts(&sink, "/second"), ["for the second"]);
    assert_eq!(sink.hits_on("/plain")[0].json()["data"], 2);
}

#[tokio::test]
async fn every_instance_knows_at_once_that_a_uid_has_moved() {
    let mut rig = Rig::new().serve().await;
    let address = format!("127.0.0.1:{}", new_port());
    rig.set("listen", &address);
    rig.start("api").await;
    let other = Api::new(&format!("http://{address}"), tallyhook_tests::rig::ADMIN_TOKEN);
    let sink = Sink::ok();
    let former = create_app(&rig.api, "first", &sink, "/former").await;
    rig.api.call("PATCH", &format!("{APPS}/{former}"), json!({ "uid": "acme" })).await.expect(200);
    let next = create_app(&rig.api, "spare", &sink, "/next").await;
    send(&other, "acme", "before").await;
    for (app, uid) in [(former, "old"), (next, "acme")] {
        rig.api.call("PATCH", &format!("{APPS}/{app}"), json!({ "uid": uid })).await.expect(200);
    }
    send(&other, "acme", "after").await;
    until("both to come", async || sink.count() == 2).await;
    assert_eq!([texts(&sink, "/former"), texts(&sink, "/next")], [["before"], ["after"]]);
}

#[tokio::test]
async fn events_keep_their_order_under_two_names() {
    let rig = Rig::new().running(&["api", "scheduler", "deliverer"]).await;
    let sink = Sink::ok();
    let id = create_app(&rig.api, "acme", &sink, "/unused").await;
    let sub = rig.api.subscribe("acme", json!({ "url": sink.url("/"), "ordered": true })).await;
    let in_turn = |numbers: std::ops::RangeInclusive<u64>| {
        Vec::from_iter(numbers.flat_map(|number| counted(["acme", &id][number as usize % 2], [number])))
    };
    let amqp = rig.amqp().await;
    amqp.publish(in_turn(1..=6)).await;
    let _rig = rig.running(&["producer"]).await;
    amqp.publish(in_turn(7..=200)).await;
    sub.settles(200).await;
    let arrived = Vec::from_iter(sink.hits_on("/").iter().map(|hit| hit.json()["data"]["n"].as_u64().unwrap()));
    assert_eq!(arrived, one_to(200));
}

with_and_without_archive!(a_tenant_that_is_made_again_may_use_the_same_ids);

async fn a_tenant_that_is_made_again_may_use_the_same_ids(rig: Rig) {
    let rig = rig.serve().await;
    let sink = Sink::ok();
    let amqp = rig.amqp().await;
    for round in 0..4 {
        let sub = rig.api.subscribe("acme", json!({ "url": sink.url("/") })).await;
        amqp.publish([Outgoing::new("x", (round / 2).to_string()).tenant("acme").id("same")]).await;
        sub.settles(1).await;
        assert_eq!(rig.api.get("/v1/tenants/acme/events/same").await.expect(200)["data"], round / 2);
        rig.api.call("DELETE", "/v1/tenants/acme", Value::Null).await.expect(204);
    }
    assert_eq!(sink.count(), 4);
}

#[tokio::test]
async fn a_plain_create_inherits_no_link_and_no_history() {
    let rig = Rig::new().serve().await;
    rig.api.call("POST", "/v1/tenants/linked/portal-links", json!({})).await.expect(201);
    let sub = rig.api.subscribe("former", json!({ "url": "http://127.0.0.1:9/", "topics": ["none"] })).await;
    rig.api.publish("former", "x", "1").await;
    rig.metric_reaches("events_unmatched_total", 1.0).await;
    sub.delete().await;
    for uid in ["linked", "former"] {
        let app = json!({ "name": "New", "uid": uid });
        rig.api.call("POST", APPS, app.clone()).await.expect(409);
        rig.api.call("DELETE", &format!("/v1/tenants/{uid}"), Value::Null).await;
        rig.api.call("POST", APPS, app).await.expect(201);
    }
}

#[tokio::test]
async fn a_native_tenant_keeps_the_id_that_it_was_read_by() {
    let rig = Rig::new().serve().await;
    for name in ["default", "native"] {
        rig.api.new_key(name).await;
        let path = format!("{APPS}/{name}");
        assert_eq!(rig.api.get(&path).await.expect(200)["id"], name);
        rig.api.call("PATCH", &path, json!({ "uid": format!("{name}-too") })).await.expect(200);
        assert_eq!(rig.api.get(&path).await.expect(200)["id"], name);
    }
    let first = rig.api.get(&format!("{APPS}?limit=1")).await.expect(200);
    let next = format!("{APPS}?limit=1&iterator={}", first["iterator"].as_str().unwrap());
    assert_eq!(rig.api.get(&next).await.expect(200)["data"][0]["id"], "native");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn leftovers_of_a_deleted_tenant_use_up_no_id_even_while_the_archive_is_away() {
    let mut postgres = tokio::task::block_in_place(|| OwnPostgres::start(""));
    let rig = Rig::new().archived_in(&postgres).serve().await;
    postgres.kill();
    let amqp = rig.amqp().await;
    rig.api.new_key("acme").await;
    amqp.publish(counted("acme", [1])).await;
    rig.metric_reaches("events_unmatched_total", 1.0).await;
    rig.api.call("DELETE", "/v1/tenants/acme", Value::Null).await.expect(204);
    amqp.publish(counted("acme", [2])).await;
    rig.metric_reaches("events_unmatched_total", 2.0).await;

    let sink = Sink::ok();
    let sub = rig.api.subscribe("acme", json!({ "url": sink.url("/") })).await;
    amqp.publish(counted("acme", [1, 2])).await;
    sub.settles(2).await;
}

fn raw(tenant: &str, text: &str) -> Outgoing {
    Outgoing::new("x", json!({ "text": text }).to_string()).tenant(tenant)
}

#[tokio::test]
async fn a_message_with_only_a_name_does_not_pass_to_its_next_owner() {
    only_later_messages_pass(raw).await;
}

#[tokio::test]
async fn nor_does_one_of_the_lowest_priority() {
    only_later_messages_pass(|name, text| raw(name, text).with(|properties| properties.with_priority(0))).await;
}

async fn only_later_messages_pass(raw: fn(&str, &str) -> Outgoing) {
    let rig = Rig::new().running(&["api", "scheduler", "deliverer"]).await;
    let sink = Sink::ok();
    create_app(&rig.api, "acme", &sink, "/first").await;
    let moved = create_app(&rig.api, "own-name", &sink, "/moved").await;
    let next = create_app(&rig.api, "spare", &sink, "/next").await;
    rig.api.new_key("gone").await;
    let set_uid = async |app: &str, uid: &str| {
        rig.api.call("PATCH", &format!("{APPS}/{app}"), json!({ "uid": uid })).await.expect(200);
    };
    set_uid(&moved, "alias").await;
    let amqp = rig.amqp().await;
    amqp.publish(["acme", "alias", "gone"].map(|name| raw(name, "before"))).await;
    for name in ["acme", "gone"] {
        rig.api.call("DELETE", &format!("/v1/tenants/{name}"), Value::Null).await.expect(204);
    }
    create_app(&rig.api, "acme", &sink, "/second").await;
    set_uid(&moved, "another").await;
    set_uid(&next, "alias").await;
    amqp.publish(["acme", "alias"].map(|name| raw(name, "after"))).await;

    let rig = rig.running(&["producer"]).await;
    rig.metric_reaches("events_rejected_total{cause=\"name_reused\"}", 2.0).await;
    rig.metric_reaches("events_unmatched_total", 1.0).await;
    until("the fences to be cleared", async || !rig.keys().iter().any(|key| key.contains(":fences:"))).await;
    until("both to come", async || sink.count() == 2).await;
    assert_eq!([texts(&sink, "/second"), texts(&sink, "/next")], [["after"], ["after"]]);

    until("both to be listed", async || rig.api.get("/v1/rejected").await.expect(200)["data"][1].is_object()).await;
    assert_eq!(rig.api.call("POST", "/v1/rejected/republish", json!({})).await.expect(200)["count"], 0);
    let id = rig.api.get("/v1/rejected").await.expect(200)["data"][1]["id"].take();
    assert_eq!(rig.api.call("POST", "/v1/rejected/republish", json!({ "ids": [id] })).await.expect(200)["count"], 1);
    sink.wait(3).await;
}

#[tokio::test]
async fn a_fence_that_was_lost_is_sent_again() {
    let rig = Rig::new().running(&["api", "scheduler", "deliverer"]).await;
    let sink = Sink::ok();
    rig.api.new_key("acme").await;
    rig.api.call("DELETE", "/v1/tenants/acme", Value::Null).await.expect(204);
    let amqp = rig.amqp().await;
    amqp.channel.queue_purge(format!("{}.events", rig.namespace).into(), Default::default()).await.unwrap();
    let sub = rig.api.subscribe("acme", json!({ "url": sink.url("/") })).await;

    let rig = rig.running(&["producer"]).await;
    amqp.publish([raw("acme", "in doubt")]).await;
    rig.metric_reaches("events_rejected_total", 1.0).await;
    until("the fence to be cleared", async || !rig.keys().iter().any(|key| key.contains(":fences:"))).await;
    amqp.publish([raw("acme", "its own")]).await;
    sub.settles(1).await;
}

#[tokio::test]
async fn a_rejected_message_is_republished_only_for_the_tenant_that_it_was_for() {
    let mut rig = Rig::new().with("max_payload", "1KiB").serve().await;
    let sink = Sink::ok();
    create_app(&rig.api, "acme", &sink, "/first").await;
    let kept = create_app(&rig.api, "kept", &sink, "/kept").await;
    rig.amqp().await.publish(["acme", &kept].map(|name| raw(name, &"x".repeat(2000)))).await;
    until("both to be listed", async || rig.api.get("/v1/rejected").await.expect(200)["data"][1].is_object()).await;
    rig.api.call("DELETE", "/v1/tenants/acme", Value::Null).await.expect(204);
    create_app(&rig.api, "acme", &sink, "/second").await;

    rig.set("max_payload", "1MiB");
    rig.restart("serve", Signal::TERM).await;
    assert_eq!(rig.api.call("POST", "/v1/rejected/republish", json!({})).await.expect(200)["count"], 1);
    assert_eq!(sink.wait(1).await[0].path, "/kept");
}

#[tokio::test]
async fn what_is_rejected_after_its_tenant_was_deleted_is_not_republished_with_the_rest() {
    let rig = Rig::new().with("max_payload", "1KiB").running(&["api"]).await;
    let amqp = rig.amqp().await;
    rig.api.new_key("acme").await;
    amqp.publish([raw("acme", "expired").with(|properties| properties.with_expiration("1".into()))]).await;
    until("RabbitMQ to move it", async || amqp.depth("rejected").await == 1).await;
    amqp.publish([raw("acme", &"x".repeat(2000))]).await;
    rig.api.call("DELETE", "/v1/tenants/acme", Value::Null).await.expect(204);
    rig.api.new_key("acme").await;

    let rig = rig.running(&["producer"]).await;
    rig.metric_reaches("events_rejected_total", 1.0).await;
    until("it alone to be there", async || amqp.depth("rejected").await == 1).await;
    assert_eq!(rig.api.call("POST", "/v1/rejected/republish", json!({})).await.expect(200)["count"], 0);
}

#[tokio::test]
async fn a_fence_that_is_sent_again_overtakes_nothing_whatever_priority_came_first() {
    let rig = Rig::new().with("prefetch", "20").running(&["api", "scheduler", "deliverer"]).await;
    let sink = Sink::ok();
    rig.api.new_key("acme").await;
    let amqp = rig.amqp().await;
    amqp.publish([raw("other", "urgent").with(|properties| properties.with_priority(9))]).await;
    amqp.publish(vec![raw("acme", "before"); 300]).await;
    rig.api.call("DELETE", "/v1/tenants/acme", Value::Null).await.expect(204);
    let sub = rig.api.subscribe("acme", json!({ "url": sink.url("/") })).await;
    amqp.publish([raw("acme", "after")]).await;

    let rig = rig.running(&["producer"]).await;
    rig.metric_reaches("events_rejected_total{cause=\"name_reused\"}", 300.0).await;
    sub.settles(1).await;
    assert_eq!(Vec::from_iter(sink.hits().iter().map(|hit| hit.json()["data"]["text"].take())), ["after"]);
}
