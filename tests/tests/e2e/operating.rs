//! Metrics, traces and `doctor`.

use crate::prelude::*;
use lapin::types::AMQPValue;

#[tokio::test]
async fn every_series_is_there_from_the_start_and_none_names_a_customer() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() == 1, 500));
    let series = async || {
        let (_, text) = rig.nodes[0].probe("/metrics").await;
        text.lines()
            .filter(|line| !line.starts_with('#'))
            .map(|line| line.rsplit_once(' ').unwrap().0.to_owned())
            .collect::<Vec<_>>()
    };
    let at_start = series().await;
    assert_eq!(rig.metric("attempts_total").await + rig.metric("events_").await, 0.0);
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["1h"] })).await;
    // Stamped two minutes ago, as if it had waited in RabbitMQ.
    let late = Outgoing::new("x", "1")
        .tenant("a")
        .header("timestamp_in_ms", AMQPValue::LongLongInt(Timestamp::now().0 as i64 - 120_000));
    rig.amqp()
        .await
        .publish([vec![late, Outgoing::new("x", ""), Outgoing::new("x", "1")], counted("a", [2, 2])].concat())
        .await;
    sub.attempted(2, 1).await;
    for (name, value) in [
        ("events_accepted_total", 2.0),
        ("events_repeated_total", 1.0),
        ("events_unmatched_total", 1.0),
        ("events_rejected_total{cause=\"empty\"}", 1.0),
        ("attempts_total{dialect=\"standard\",outcome=\"success\"}", 1.0),
        ("attempts_total{dialect=\"standard\",outcome=\"refused\"}", 1.0),
        ("request_duration_seconds_count", 2.0),
        ("delivery_latency_seconds_bucket{attempt=\"first\",le=\"300\"}", 1.0),
        ("delivery_latency_seconds_bucket{attempt=\"first\",le=\"60\"}", 0.0),
        ("deliveries_pending", 1.0),
        ("deliveries_waiting", 1.0),
        ("requests_in_flight", 0.0),
        ("subscriptions{status=\"active\"}", 1.0),
        ("queue_messages{queue=\"rejected\"}", 1.0),
        ("connected", 2.0),
    ] {
        rig.metric_reaches(name, value).await;
    }
    assert!(rig.metric("redis_memory_budget_bytes").await > rig.metric("redis_memory_used_bytes").await);
    assert_eq!(series().await, at_start);
}

#[tokio::test]
async fn the_oldest_due_delivery_ages_while_no_deliverer_runs() {
    let mut rig = Rig::new().running(&["api", "producer", "scheduler"]).await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    rig.api.publish("a", "x", "1").await;
    sub.reaches(json!({ "pending": 1 })).await;
    rig.advance(Span::minutes(10));
    until("its age to show", async || rig.metric("oldest_due_seconds").await >= 600.0).await;
    rig.start("deliverer").await;
    rig.metric_reaches("oldest_due_seconds", 0.0).await;
}

#[tokio::test]
async fn a_traceparent_reaches_the_requests_and_the_log() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.attempt > 1, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["10ms"], "ordered": true })).await;
    let traces = ["a", "b"].map(|digit| format!("00-{}-{}-01", digit.repeat(32), digit.repeat(16)));
    rig.amqp()
        .await
        .publish([Outgoing::new("x", "1")
            .tenant("a")
            .header("traceparent", AMQPValue::LongString((*traces[0]).into()))])
        .await;
    let request = rig.api.request("POST", "/v1/tenants/a/events").header("traceparent", &traces[1]);
    Answer::of(request.json(&json!({ "type": "x", "data": 2 }))).await.unwrap().expect(202);
    sub.settles(2).await;
    assert_eq!(
        sink.hits().iter().map(|hit| hit.header("traceparent")).collect::<Vec<_>>(),
        [0, 0, 1, 1].map(|index| &traces[index])
    );
    assert!(traces.iter().all(|trace| rig.logs().matches(trace).count() == 2));
}

#[tokio::test]
async fn doctor_names_the_mend_for_each_fault() {
    let doctor = async |rig: &Rig, healthy: bool| {
        let ran = run(rig.command(&["doctor"]), b"").await;
        assert_eq!((ran.ok, ran.out.contains("FAIL")), (healthy, !healthy), "{}", ran.out);
        ran.out
    };
    let rig = Rig::new();
    says(doctor(&rig, true).await, "This namespace is empty");
    let rig = rig.running(&["api"]).await;
    says(doctor(&rig, true).await, "the master key opens it");
    says(
        doctor(&rig.with("master_key", &format!("{}=", "A".repeat(43))), false).await,
        "TALLYHOOK_PREVIOUS_MASTER_KEY",
    );
    says(
        doctor(&Rig::new().with("prefetch", "0"), false).await,
        "TALLYHOOK_PREFETCH must be a whole number from 1 to 2000",
    );

    let said = doctor(
        &Rig::on(&format!("amqp://127.0.0.1:{}", new_port()), &format!("redis://127.0.0.1:{}", new_port())),
        false,
    )
    .await;
    assert!(said.contains("TALLYHOOK_AMQP_URL") && said.contains("TALLYHOOK_REDIS_URL"), "{said}");

    let redis = OwnRedis::start("appendonly no\nmaxmemory-policy volatile-lru");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url());
    let durable = lapin::options::QueueDeclareOptions { durable: true, ..Default::default() };
    let amqp = rig.amqp().await;
    amqp.channel.queue_declare(format!("{}.events", rig.namespace).into(), durable, Default::default()).await.unwrap();
    let said = doctor(&rig, false).await;
    for fix in ["Set `maxmemory-policy noeviction`", "Set `appendonly yes`", "empty and delete it"] {
        says(&said, fix);
    }
}

#[tokio::test]
async fn an_api_can_stay_ready_without_rabbitmq_and_drains_before_it_stops_listening() {
    let mut rig = Rig::new().with("amqp_url", &format!("amqp://127.0.0.1:{}", new_port())).with("shutdown_delay", "5m");
    let node = rig.launch("api");
    until("readiness", async || node.probe("/readyz?exclude=publisher").await.0 == 200).await;
    says(node.probe("/readyz").await.1, "publisher: ");
    node.process.signal(Signal::TERM);
    until("it to be stopping", async || node.probe("/readyz?exclude=publisher").await.1.contains("stopping")).await;
    rig.api.get("/v1/tenants").await.expect(200);
}

#[tokio::test]
async fn doctor_names_the_server_and_an_acl_that_forbids_info() {
    let redis = OwnRedis::start("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url());
    let info: redis::InfoDict = rig.redis(&["INFO", "server"]);
    let named = |name: &str, field| Some(format!("ok    {name} {} answers", info.get::<String>(field)?));
    says(
        run(rig.command(&["doctor"]), b"").await.out,
        &named("Valkey", "valkey_version").or(named("Redis", "redis_version")).unwrap(),
    );
    redis.ask("ACL SETUSER default -@dangerous");
    let said = run(rig.command(&["doctor"]), b"").await.out;
    assert!(said.contains("Add `+info`") && !said.contains("REDIS_URL"), "{said}");
}
