//! Pace and order, across two deliverers.

use crate::prelude::*;
use tallyhook_tests::Sub;

/// A subscription to Tallyhook's own events.
async fn system_events(rig: &Rig) -> Sink {
    let sink = Sink::ok();
    rig.api.subscribe("_system", json!({ "url": sink.url("/") })).await;
    sink
}

async fn report(sink: &Sink, kind: &str) -> Value {
    eventually(kind, async || sink.hits().iter().map(Hit::json).find(|event| event["type"] == kind)).await["data"]
        .take()
}

async fn breaker_opens(sub: &Sub) {
    until("the breaker to open", async || sub.read().await["held"]["reason"] == "breaker").await;
}

#[tokio::test]
async fn the_window_starts_small_grows_to_its_cap_and_shrinks_on_timeouts() {
    let rig = Rig::new().split().await;
    let sink = Sink::new(|hit| Reply::status(200).after(if hit.number() <= 4 { 1000 } else { 40 }));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "max_in_flight": 12 })).await;
    rig.amqp().await.publish(counted("a", 1..=600)).await;
    sub.settles(600).await;
    let hits = sink.hits();
    assert!(hits[4].at - hits[0].at >= Duration::from_secs(1), "the fifth did not wait for an answer");
    assert_eq!(hits.iter().map(|hit| hit.open).max(), Some(12));

    sink.behave(|_| Reply::never());
    sub.patch(json!({ "timeout": "100ms", "retry": [] })).await.expect(200);
    rig.amqp().await.publish(counted("a", 601..=604)).await;
    sub.settles(604).await;
    sub.patch(json!({ "timeout": "1m" })).await.expect(200);
    rig.amqp().await.publish(counted("a", 605..=620)).await;
    sub.reaches(json!({ "pending": 16, "in_flight": 1, "held": { "reason": "window", "until": null } })).await;
}

#[tokio::test]
async fn order_holds_through_failures_and_a_killed_deliverer() {
    let behaviour = |hit: &Hit| {
        Reply::ok_or(hit.number() != 50 && (!hit.number().is_multiple_of(7) || hit.attempt > 2), 503).after(2)
    };
    let mut rig = Rig::new().split().await;
    let sink = Sink::new(behaviour);
    let settings = json!({ "url": sink.url("/"), "ordered": true, "timeout": "2s", "retry": vec!["10ms"; 7] });
    let sub = rig.api.subscribe("a", settings).await;
    rig.amqp().await.publish(counted("a", 1..=200)).await;
    for arrived in [40, 120] {
        sink.wait(arrived).await;
        rig.restart("deliverer", Signal::KILL).await;
    }
    sub.settles(200).await;
    let mut numbers = sink.numbers();
    assert!(numbers.is_sorted(), "{numbers:?}");
    numbers.dedup();
    assert_eq!((numbers, sub.numbers("status=failed").await), (one_to(200), vec![50]));
    assert!(sink.hits().iter().all(|hit| hit.open == 1));
}

#[tokio::test]
async fn the_rate_holds_retries_included() {
    let rig = Rig::new().split().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.attempt > 1, 500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "rate_limit": 20, "retry": ["10ms"] })).await;
    let began = Instant::now();
    rig.amqp().await.publish(counted("a", 1..=40)).await;
    until("the rate to hold it", async || sub.read().await["held"]["reason"] == "rate").await;
    sub.settles(40).await;
    // Lateness on the way can only lower these counts, so they do not depend on the machine's speed.
    for (sent, hit) in sink.hits().iter().enumerate() {
        assert!(sent as f64 <= 20.0 * (hit.at - began).as_secs_f64() + 5.0, "request {sent} came too early");
    }
    assert_eq!(sink.count(), 80);
}

#[tokio::test]
async fn a_dead_endpoint_is_probed_and_gets_its_whole_backlog_when_it_is_back() {
    let mut rig = Rig::new().split().await;
    let port = new_port();
    let system = system_events(&rig).await;
    // One retry, a day off: a backlog that spent attempts would not arrive in this test.
    let sub = rig.api.subscribe("a", json!({ "url": format!("http://127.0.0.1:{port}/"), "retry": ["24h"] })).await;
    rig.amqp().await.publish(counted("a", 1..=500)).await;
    breaker_opens(&sub).await;
    rig.metric_reaches("breakers_open", 1.0).await;
    for role in ["deliverer", "deliverer", "scheduler"] {
        rig.restart(role, Signal::TERM).await;
    }
    let sink = Sink::at(port, None, |_| Reply::status(503));
    let probes = sink.wait(2).await;
    assert!(probes[1].at - probes[0].at >= Duration::from_millis(1400) && probes.iter().all(|probe| probe.open == 1));

    sink.behave(|_| Reply::status(200));
    assert_eq!(report(&system, "subscription.recovered").await["subscription_id"], sub.id);
    // Those that opened the breaker did spend an attempt, and keep to their schedule.
    let idle = |now: &Value| now["held"]["reason"] == "retry" && now["in_flight"] == 0;
    let left = eventually("only retries to be left", async || Some(sub.read().await).filter(idle)).await;
    assert!((5..=8).contains(&left["pending"].as_u64().unwrap()), "{left}");
    rig.advance(Span::hours(27));
    sub.settles(500).await;
    assert_eq!(sub.numbers("status=delivered").await, one_to(500));
}

#[tokio::test]
async fn other_statuses_fail_only_their_own_delivery_and_are_reported_once() {
    let rig = Rig::new().split().await;
    let sink = Sink::new(|_| Reply::status(500));
    // Its own subscription fails too, which must not be reported in turn.
    let system = rig
        .api
        .subscribe("_system", json!({ "url": sink.url("/system"), "retry": [], "on_exhausted": "disable" }))
        .await;
    let reports = system_events(&rig).await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": ["10ms"] })).await;
    rig.amqp().await.publish(counted("a", 1..=30)).await;
    sub.settles(30).await;
    assert_eq!(sink.hits_on("/").len(), 60);
    let failed = reports.wait(30).await.iter().map(Hit::json).find(|event| event["data"]["increment_id"] == 7).unwrap();
    let expected = json!({
        "tenant": "a", "subscription_id": sub.id, "increment_id": 7, "event_id": "7", "type": "count",
        "error": "answered 500 Internal Server Error",
    });
    assert_eq!((&failed["type"], &failed["data"]), (&json!("delivery.failed"), &expected));
    system.reaches(json!({ "status": "disabled", "pending": 0 })).await;
    sub.delete().await;
    report(&reports, "subscription.deleted").await;
    assert_eq!(reports.count(), 31);
}

#[tokio::test]
async fn a_report_outlives_the_absence_of_a_scheduler() {
    let mut rig = Rig::new().running(&["api", "producer", "deliverer"]).await;
    let system = system_events(&rig).await;
    rig.api.subscribe("a", json!({ "url": system.url("/") })).await.delete().await;
    rig.restart("api", Signal::KILL).await;
    for _ in 0..2 {
        rig.launch("scheduler");
    }
    assert_eq!(report(&system, "subscription.deleted").await["reason"], "requested");
    until("the outbox to empty", async || rig.keys().iter().all(|key| !key.ends_with("outbox"))).await;
    assert_eq!(system.count(), 1);
}

#[tokio::test]
async fn retry_after_postpones_by_up_to_an_hour() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|hit| Reply::status(429).header("retry-after", hit.header("x-say")));
    let date = (Timestamp::now() + Span::minutes(20)).civil().format("%a, %d %b %Y %H:%M:%S GMT").to_string();
    let mut subs = Vec::new();
    for (header, minutes) in [("600", 10), (&date, 20), ("86400", 60), ("soon", 2), ("1", 2)] {
        subs.push((
            minutes,
            rig.api
                .subscribe("a", json!({ "url": sink.url("/"), "retry": ["2m"], "headers": { "X-Say": header } }))
                .await,
        ));
    }
    rig.api.publish("a", "x", "1").await;
    for (minutes, sub) in subs {
        let delivery = sub.attempted(1, 1).await;
        let [at, next] = [&delivery["attempts"][0]["at"], &delivery["next_attempt_at"]]
            .map(|time| time.as_str().unwrap().parse::<Timestamp>().unwrap());
        assert_eq!((next.since(at).0 + 30_000) / 60_000, minutes);
    }
}

#[tokio::test]
async fn gone_disables_and_what_is_skipped_can_be_replayed() {
    let rig = Rig::new().split().await;
    let sink = Sink::new(|_| Reply::status(410));
    let system = system_events(&rig).await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true })).await;
    let vendor =
        rig.api.subscribe("b", json!({ "url": sink.url("/vendor"), "dialect": "rotageek", "retry": [] })).await;
    sub.act("pause").await;
    rig.amqp().await.publish([counted("a", 1..=700), counted("b", [1])].concat()).await;
    assert_eq!(sub.reaches(json!({ "pending": 700, "status": "paused" })).await["held"]["reason"], "paused");
    assert_eq!((vendor.settles(1).await["status"].clone(), sink.count()), (json!("active"), 1));

    sub.act("resume").await;
    assert_eq!(report(&system, "subscription.disabled").await["reason"], "gone");
    rig.api.publish("a", "x", "1").await;
    assert_eq!(sub.settles(701).await["status"], "disabled");
    assert_eq!(
        (sub.numbers("status=failed").await, sub.numbers("status=skipped").await),
        (vec![1], (2..=701).collect())
    );
    sub.post("replay", json!({})).await.expect(409);

    sink.behave(|_| Reply::status(200));
    sub.act("resume").await;
    assert_eq!(sub.post("replay", json!({ "status": "skipped" })).await.expect(202)["replayed"], 700);
    sub.settles(701).await;
    assert_eq!(sink.hits_on("/").iter().map(Hit::number).collect::<Vec<_>>(), one_to(701));
}

#[tokio::test]
async fn long_failure_or_a_long_pause_disables() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|_| Reply::status(500));
    let failing = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": vec!["3d"; 5] })).await;
    let paused = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    paused.act("pause").await;
    rig.api.publish("a", "x", "1").await;
    for attempts in 1..=2 {
        failing.attempted(1, attempts).await;
        assert_eq!(failing.read().await["status"], "active");
        rig.advance(Span::hours(80));
    }
    assert_eq!(failing.settles(1).await["status"], "disabled");
    assert_eq!(paused.read().await["status"], "paused");
    rig.advance(Span::hours(30 * 24));
    paused.reaches(json!({ "status": "disabled", "pending": 0 })).await;
}

#[tokio::test]
async fn once_paused_or_deleted_no_further_attempt_begins() {
    let rig = Rig::new().split().await;
    let sink = Sink::new(|_| Reply::status(200).after(300));
    let subscribe = async |path| rig.api.subscribe("a", json!({ "url": sink.url(path), "max_in_flight": 1 })).await;
    let paused = subscribe("/paused").await;
    let deleted = subscribe("/deleted").await;
    let witness = subscribe("/").await;
    rig.amqp().await.publish(counted("a", 1..=30)).await;
    sink.wait(3).await;
    deleted.delete().await;
    let before_deletion = sink.hits_on("/deleted").len() + 1;
    let when_paused = paused.act("pause").await;
    let sent = witness.read().await["events_sent"].as_u64().unwrap();
    until("time to pass", async || witness.read().await["events_sent"].as_u64() >= Some(sent + 4)).await;
    paused.reaches(json!({ "in_flight": 0 })).await;
    let begun = when_paused["events_sent"].as_u64().unwrap() + when_paused["in_flight"].as_u64().unwrap();
    assert!(sink.hits_on("/paused").len() as u64 == begun && sink.hits_on("/deleted").len() <= before_deletion);
}

#[tokio::test]
async fn an_event_that_a_filter_does_not_match_takes_no_number() {
    let rig = Rig::new().split().await;
    let sink = Sink::ok();
    let sub = rig
        .api
        .subscribe("a", json!({ "url": sink.url("/"), "ordered": true, "filter": "data.total > 100 && type != 'no'" }))
        .await;
    let deep = format!(r#"{{"total":101,"deep":{}{}}}"#, "[".repeat(127), "]".repeat(127));
    for (kind, payload) in [
        ("x", r#"{"total":100}"#),
        ("x", r#"{"total":100.5}"#),
        ("x", "{}"),
        ("x", "7"),
        ("no", r#"{"total":200}"#),
        ("x", &deep),
    ] {
        rig.api.publish("a", kind, payload).await;
    }
    rig.metric_reaches("events_unmatched_total", 4.0).await;
    sub.settles(2).await;
    assert!(sink.hits()[0].text().contains("100.5") && sink.hits()[1].text().contains(&deep));
}
