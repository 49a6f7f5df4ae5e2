//! A tenant that takes time, with ordinary use and within the limits, holds up only itself.

use crate::prelude::*;
use futures_util::{StreamExt, stream};
use std::sync::atomic::{AtomicBool, Ordering};
use tallyhook_tests::servers::{RedisCluster, SLOTS_EACH};

async fn subscribe_many(rig: &Rig, tenant: &str, count: u64, settings: impl Fn(u64) -> Value) -> Vec<Sub> {
    stream::iter(0..count).map(|n| rig.api.subscribe(tenant, settings(n))).buffered(16).collect().await
}

#[tokio::test]
async fn large_requests_that_hang_leave_bytes_for_other_tenants() {
    let rig = Rig::new().serve().await;
    let hanging = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let healthy = Sink::ok();
    let url = format!("http://{}/", hanging.local_addr().unwrap());
    subscribe_many(&rig, "greedy", 140, |_| json!({ "url": url, "timeout": "5m" })).await;
    let sub = rig.api.subscribe("other", json!({ "url": healthy.url("/") })).await;
    let amqp = rig.amqp().await;
    amqp.publish(sized("greedy", "x", 1_000_000, 1..=4)).await;
    until("its share to be taken", async || rig.metric("deliverer_requests").await >= 134.0).await;
    amqp.publish(sized("other", "x", 1_000_000, 1..=10)).await;
    assert_eq!(sub.settles(10).await["events_sent"], 10);
    assert!(rig.metric("deliverer_requests").await <= 136.0);
}

#[tokio::test]
async fn several_tenants_that_hang_leave_slots_too() {
    let rig = Rig::new().with("max_in_flight", "40").serve().await;
    let hanging = Sink::new(|_| Reply::never());
    let healthy = Sink::ok();
    let sub = rig.api.subscribe("other", json!({ "url": healthy.url("/") })).await;
    let amqp = rig.amqp().await;
    for tenant in ["a", "b", "c", "d"] {
        subscribe_many(&rig, tenant, 40, |_| json!({ "url": hanging.url(&format!("/{tenant}")), "timeout": "5m" }))
            .await;
        amqp.publish(counted(tenant, 1..=5)).await;
        until("its requests", async || !hanging.hits_on(&format!("/{tenant}")).is_empty()).await;
    }
    amqp.publish(counted("other", 1..=100)).await;
    assert_eq!(sub.settles(100).await["events_sent"], 100);
}

#[tokio::test]
async fn events_are_numbered_while_their_tenant_never_stops_editing() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let subs = subscribe_many(&rig, "a", 1200, |n| json!({ "url": sink.url("/"), "topics": [format!("t{n}")] })).await;
    let done = AtomicBool::new(false);
    let edits =
        stream::iter(subs[2..].iter().cycle()).take_while(|_| std::future::ready(!done.load(Ordering::Relaxed)));
    let editing =
        edits.for_each_concurrent(8, async |sub| drop(sub.patch(json!({ "description": "edited" })).await.expect(200)));
    let publishing = async {
        for number in 1..=5 {
            // Each change is in force for the very next event.
            subs[0].patch(json!({ "topics": [format!("new{number}")] })).await.expect(200);
            rig.api.publish("a", &format!("new{}", number - 1), "0").await;
            rig.api.publish("a", &format!("new{number}"), &number.to_string()).await;
            subs[0].settles(number).await;
        }
        subs[1].delete().await;
        rig.api.publish("a", "t1", "0").await;
        rig.metric_reaches("events_unmatched_total", 6.0).await;
        done.store(true, Ordering::Relaxed);
    };
    tokio::join!(editing, publishing);
    assert!(sink.hits().iter().all(|hit| hit.json()["data"] == hit.number()));
}

#[tokio::test]
async fn slow_filters_hold_up_only_their_own_tenant() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let filter = |n| json!({ "url": sink.url("/"), "filter": format!("(data + data + data).contains('-{n}-')") });
    subscribe_many(&rig, "slow", 400, filter).await;
    let sub = rig.api.subscribe("other", json!({ "url": sink.url("/") })).await;
    let amqp = rig.amqp().await;
    amqp.publish([sized("slow", "x", 100_000, 1..=200), counted("other", [1])].concat()).await;
    sub.settles(1).await;
    assert!(rig.metric("events_unmatched_total").await < 200.0, "it waited for them all");
}

#[tokio::test]
async fn wide_events_are_numbered_in_steps_and_once_through_a_kill() {
    let redis = OwnRedis::start("slowlog-log-slower-than 0\nslowlog-max-len 1000000");
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).running(&["api"]).await;
    let settings = json!({ "url": "http://127.0.0.1:1/", "dialect": "courierinvoice" });
    let subs = subscribe_many(&rig, "a", 900, |_| settings.clone()).await;
    rig.start("producer").await;
    let changes = json!(vec![json!({ "method": "DELETE", "resource": "tickets" }); 30]).to_string();
    let message = Outgoing::new("courierinvoice.changes", changes).tenant("a").id("call");
    rig.amqp().await.publish([vec![message], counted("a", 1..=30)].concat()).await;
    for reached in [10, 25, 40] {
        until("progress", async || subs[0].read().await["increment_id"].as_u64() >= Some(reached)).await;
        rig.restart("producer", Signal::KILL).await;
    }
    subs[899].reaches(json!({ "increment_id": 60 })).await;
    for sub in subs.iter().step_by(100) {
        assert_eq!((sub.numbers("event_id=30").await, &sub.read().await["increment_id"]), (vec![60], &json!(60)));
    }
    // The log has each command that a script ran. It shows the first arguments, and counts the rest.
    let log = format!("{:?}", redis.query::<redis::Value>(&["SLOWLOG", "GET", "-1"]).unwrap());
    let counts = log.split("... (").filter_map(|rest| rest.split_once(" more arguments")?.0.parse::<u64>().ok());
    assert!((500..=1700).contains(&counts.max().unwrap()));
}

#[tokio::test]
async fn a_partition_that_is_away_holds_up_no_other() {
    let mut cluster = RedisCluster::start("cluster-require-full-coverage no").await;
    let sink = Sink::ok();
    let rig = Rig::on(&RABBIT.setup.url(), &cluster.url).serve().await;
    let primary = |tenant: &str| cluster.nodes[0].slot_of(&rig.key(tenant, "meta")) / SLOTS_EACH;
    let on = |node| (0..).map(|n| format!("t{n}")).find(|tenant| primary(tenant) == node).unwrap();
    let away = on(2);
    let here = on(0);
    let amqp = rig.amqp().await;
    let waits = rig.api.subscribe(&away, json!({ "url": sink.url("/away") })).await;
    let goes = rig.api.subscribe(&here, json!({ "url": sink.url("/here") })).await;
    cluster.nodes[2].process.signal(Signal::STOP);
    // More than the prefetch, each behind one that must wait.
    for first in (1..1500).step_by(100) {
        amqp.publish([counted(&away, [first]), counted(&here, first..first + 100)].concat()).await;
    }
    until("the others to arrive", async || sink.hits_on("/here").len() >= 1500).await;
    cluster.nodes[2].process.signal(Signal::CONT);
    rig.api.until_it_answers(&waits.path).await;
    waits.settles(15).await;
    goes.settles(1500).await;
}

#[tokio::test]
async fn a_storm_of_failure_reports_goes_behind_customers_events() {
    let sink = Sink::new(|hit| Reply::ok_or(hit.path != "/bad", 400));
    let rig = Rig::new();
    let mut rig = rig.running(&["api", "producer", "deliverer"]).await;
    let system = rig.api.subscribe("_system", json!({ "url": sink.url("/system") })).await;
    let bad = rig.api.subscribe("a", json!({ "url": sink.url("/bad"), "retry": [] })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=3000)).await;
    bad.settles(3000).await;
    // With no producer, the queue shows how many reports a customer's event would find ahead of it.
    rig.stop("producer", Signal::TERM).await;
    rig.start("scheduler").await;
    let first = eventually("reports", async || Some(amqp.depth("events").await).filter(|depth| *depth > 0)).await;
    assert!(first < 3000, "all came at once");
    rig.start("producer").await;
    assert_eq!(system.settles(3000).await["events_sent"], 3000);
}
