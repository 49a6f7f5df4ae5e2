//! What the release of format 2 stored opens whole: its archive, parked deliveries, keys, portal links, Svix
//! applications and catalog. Its own binary writes the data.

use crate::{
    prelude::*,
    upgrade::{holds, timeless},
};
use std::collections::BTreeMap;
use tallyhook_tests::{Browser, rig::Build};

const SVIX: &str = "/compat/svix/api/v1";
const RPC: &str = "/compat/shipstream/api/jsonrpc";
const OWN_ID: &str = "an-id-of-our-own";
const OWN_SECRET: &str = "a-secret-of-our-own";
const EVENTS: u64 = 300;

struct Inherited {
    rig: Rig,
    sink: Sink,
    parked: Sub,
    replaying: Sub,
    link_token: String,
    visit: Browser,
    shipstream_session: Value,
    /// To a request with an idempotency key.
    first_reply: Value,
}

async fn create_key_once(rig: &Rig) -> Value {
    let request = rig.api.request("POST", "/v1/tenants/acme/keys").header("idempotency-key", "once");
    Answer::of(request).await.unwrap().expect(201)
}

impl Inherited {
    async fn write() -> Self {
        let rig = Rig::new().archived_in(&POSTGRES).with("subscription_backlog", "20KB");
        let rig = rig.built(Build::Format2).serve().await;
        let sink = Sink::ok();
        let post = async |path: &str, body: Value| rig.api.call("POST", path, body).await;

        let event_type =
            json!({ "name": "count", "description": "One more", "schemas": { "2": { "type": "object" } } });
        post(&format!("{SVIX}/event-type"), event_type).await.expect(201);
        post(&format!("{SVIX}/app"), json!({ "name": "Acme", "uid": "acme" })).await.expect(201);
        rig.api.call("PATCH", &format!("{SVIX}/app/acme"), json!({ "uid": "acme-ltd" })).await.expect(200);
        let endpoint = json!({ "url": sink.url("/svix"), "uid": "main", "filterTypes": ["count"] });
        post(&format!("{SVIX}/app/acme-ltd/endpoint"), endpoint).await.expect(201);

        post("/v1/tenants/acme/keys", json!({ "id": OWN_ID, "secret": OWN_SECRET })).await.expect(201);
        let first_reply = create_key_once(&rig).await;
        let login = json!({ "method": "login", "params": [OWN_ID, OWN_SECRET] });
        let shipstream_session = post(RPC, login).await.expect(200)["result"].take();
        let by_key = rig.api.with_token(OWN_SECRET);
        let link = by_key.call("POST", &format!("{SVIX}/auth/app-portal-access/acme-ltd"), json!({})).await.expect(200);
        let link_token = link["token"].as_str().unwrap().to_owned();
        let visit = Browser::at_portal(&rig.api, &link_token).await;

        let parked = rig.api.subscribe("acme", json!({ "url": sink.url("/parked"), "ordered": true })).await;
        let replaying = rig.api.subscribe("acme", json!({ "url": sink.url("/replaying") })).await;
        parked.act("pause").await;
        rig.amqp().await.publish(counted("acme", 1..=EVENTS)).await;
        replaying.settles(EVENTS).await;
        until("the endpoint to get them all", async || sink.hits_on("/svix").len() as u64 == EVENTS).await;
        rig.metric_reaches("requests_in_flight", 0.0).await;
        until("deliveries to be parked", async || rig.metric("deliveries_parked").await > 100.0).await;
        rig.history_leaves_redis("acme").await;
        replaying.act("pause").await;
        replaying.post("replay", json!({})).await.expect(202);
        assert!(replaying.read().await["replay"]["remaining"].as_u64().unwrap() > 100);
        Self { rig, sink, parked, replaying, link_token, visit, shipstream_session, first_reply }
    }

    async fn reads(&self) -> BTreeMap<String, Value> {
        let native = ["tenants", "event-types", "tenants/acme", "tenants/acme/keys", "tenants/acme/events/7"];
        let endpoint = "app/acme-ltd/endpoint/main";
        let svix = ["app", "event-type/count", "app/acme-ltd/msg", endpoint, &format!("{endpoint}/secret")];
        let mut paths = Vec::from(native.map(|path| format!("/v1/{path}")));
        paths.extend(svix.map(|path| format!("{SVIX}/{path}")));
        for part in ["", "/secret", "/events?limit=1000", "/deliveries?limit=1000", "/deliveries/299"] {
            paths.push(format!("{}{part}", self.parked.path));
        }
        let mut all = BTreeMap::new();
        for path in paths {
            let answer = self.rig.api.get(&path).await.expect(200);
            all.insert(path, timeless(answer));
        }
        all
    }

    async fn credentials_work(&self) {
        let api = &self.rig.api;
        api.with_token(OWN_SECRET).get("/v1/tenants/acme").await.expect(200);
        api.with_token(&self.link_token).get(&format!("{SVIX}/app/acme-ltd/endpoint")).await.expect(200);
        assert_eq!(self.visit.get("/console/tenants/acme").await.status, 200);
        let call = json!({ "method": "call", "params": [self.shipstream_session, "webhook.list", []] });
        assert_eq!(api.call("POST", RPC, call).await.expect(200)["result"], json!([]));
        assert_eq!(create_key_once(&self.rig).await, self.first_reply);
    }
}

#[tokio::test]
async fn an_installation_with_an_archive_reads_the_same_and_goes_on() {
    let mut old = Inherited::write().await;
    let before = old.reads().await;
    assert!(old.rig.stop("serve", Signal::TERM).await);
    old.rig.amqp().await.publish(counted("acme", [EVENTS + 1])).await;

    old.rig = old.rig.built(Build::Current).running(&["api"]).await;
    for (path, now) in old.reads().await {
        assert!(holds(&now, &before[&path]), "{path} was {}\nand is {now}", before[&path]);
    }
    old.credentials_work().await;

    let Inherited { rig, sink, parked, replaying, .. } = old;
    let rig = rig.running(&["producer", "scheduler", "deliverer"]).await;
    parked.reaches(json!({ "increment_id": EVENTS + 1 })).await;
    // The first is a repeat, of an event that is parked, and whose id Redis has forgotten.
    let key = rig.key("acme", "e:");
    for key in rig.keys().iter().filter(|name| name.starts_with(&key) && rig.redis::<i64>(&["PTTL", name]) > 0) {
        rig.redis::<()>(&["DEL", key]);
    }
    rig.amqp().await.publish(counted("acme-ltd", [EVENTS, EVENTS + 2])).await;
    for sub in [&parked, &replaying] {
        sub.act("resume").await;
        sub.settles(EVENTS + 2).await;
    }
    let ids = Vec::from_iter(sink.hits_on("/parked").iter().map(|hit| hit.json()["data"]["n"].as_u64().unwrap()));
    assert_eq!(ids, one_to(EVENTS + 2));
    assert_eq!(sink.hits_on("/replaying").len() as u64, 2 * EVENTS + 2);

    rig.api.call("DELETE", "/v1/tenants/acme", Value::Null).await.expect(204);
    until("every charge to be given back", async || !rig.redis::<bool>(&["EXISTS", &rig.key("acme", "usage")])).await;
}

#[tokio::test]
async fn what_was_begun_before_the_upgrade_ends_as_if_begun_after_it() {
    let mut rig = Rig::new().built(Build::Format2).serve().await;
    let sink = Sink::ok();
    for uid in ["acme", "default"] {
        rig.api.call("POST", &format!("{SVIX}/app"), json!({ "name": "App", "uid": uid })).await.expect(201);
    }
    let sub = rig.api.subscribe("acme", json!({ "url": sink.url("/") })).await;
    let by_key = rig.api.with_token(&rig.api.new_key("acme").await.1);
    let send = async |path: &str, key: &str, body: Value| {
        let request = by_key.request("POST", path).header("idempotency-key", key).body(body.to_string());
        Answer::of(request).await.unwrap().expect(202)
    };
    let messages = format!("{SVIX}/app/acme/msg");
    let send_all = async || {
        let message = json!({ "eventType": "x", "payload": { "text": "private" } });
        send(&messages, "auto_1", message.clone()).await;
        send("/v1/tenants/acme/events", "native", json!({ "type": "x", "data": 1 })).await;
        send(&messages, "own", message).await
    };
    let first = send_all().await;
    sub.settles(3).await;
    let mut visits = Vec::new();
    for _ in 0..2 {
        let link = rig.api.call("POST", &format!("{SVIX}/auth/app-portal-access/acme"), json!({})).await.expect(200);
        let token = link["token"].as_str().unwrap().to_owned();
        visits.push((Browser::at_portal(&rig.api, &token).await, token));
    }

    rig.stop("serve", Signal::TERM).await;
    let rig = rig.built(Build::Current).serve().await;
    says(rig.logs(), "an application is the tenant `default`");
    assert_eq!(send_all().await, first);
    let content = format!("{messages}/{}/content", first["id"].as_str().unwrap());
    rig.api.call("DELETE", &content, Value::Null).await.expect(204);
    assert_eq!(send_all().await["payload"], json!({ "expired": true }));
    rig.api.publish("acme", "x", "4").await;
    sub.settles(4).await;
    assert_eq!(sink.hits().last().unwrap().json()["data"], 4);

    rig.api.with_token(&visits[0].1).call("POST", &format!("{SVIX}/auth/logout"), Value::Null).await.expect(204);
    assert_ne!(visits[0].0.get("/console/tenants/acme").await.status, 200);
    assert_eq!(visits[1].0.get("/console/tenants/acme").await.status, 200);
}

/// A paused subscription and one that has had all 200 events, of which the 20th and the 150th are erased.
async fn erase_and_upgrade(rig: Rig, has_archive: bool) {
    let mut rig = rig.built(Build::Format2).serve().await;
    let sink = Sink::ok();
    let paused = rig.api.subscribe("a", json!({ "url": sink.url("/paused") })).await;
    let done = rig.api.subscribe("a", json!({ "url": sink.url("/done") })).await;
    paused.act("pause").await;
    rig.amqp().await.publish(counted("a", 1..=200)).await;
    done.settles(200).await;
    if has_archive {
        rig.history_leaves_redis("a").await;
    }
    for id in [20, 150] {
        rig.api.call("DELETE", &format!("/v1/tenants/a/events/{id}/payload"), Value::Null).await.expect(204);
    }
    rig.stop("serve", Signal::TERM).await;

    let rig = rig.built(Build::Current).running(&["api"]).await;
    // Before a scheduler has looked for it.
    rig.api.call("DELETE", "/v1/tenants/a/events/150/payload", Value::Null).await.expect(204);
    let mut rig = rig.running(&["scheduler"]).await;
    paused.reaches(json!({ "pending": 198 })).await;
    let skipped = async || paused.get("/deliveries?status=skipped").await.expect(200)["data"].as_array().unwrap().len();
    until("both to be listed", async || skipped().await == 2).await;
    rig.restart("scheduler", Signal::TERM).await;
    if has_archive {
        let days_left = "SELECT count(*) FROM days_to_search";
        until("the search for old erasures", async || POSTGRES.number(&rig.namespace, days_left).await == 0).await;
    }
    assert_eq!(done.post("replay", json!({})).await.expect(202)["replayed"], 198);
    assert_eq!(paused.read().await["pending"], 198);
}

#[tokio::test]
async fn what_was_erased_before_the_upgrade_is_in_no_count() {
    erase_and_upgrade(Rig::new(), false).await;
    erase_and_upgrade(crate::archive::parking(), true).await;
}
