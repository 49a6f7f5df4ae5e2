//! The main job, with each role in its own process and two deliverers.

use crate::prelude::*;
use std::collections::{BTreeMap, HashSet};

#[tokio::test]
async fn ten_thousand_events_reach_ten_subscriptions_numbered_signed_and_once() {
    let rig = Rig::new().split().await;
    let sink = Sink::ok();
    let mut subs = Vec::new();
    // Two in each of five tenants: one takes everything, and one every other event.
    for index in 0..10 {
        let settings =
            json!({ "url": sink.url(&format!("/{index}")), "topics": [if index < 5 { "n.*" } else { "n.even" }] });
        subs.push(rig.api.subscribe(&format!("tenant {}", index % 5), settings).await);
    }
    let event = |n: u64| {
        let kind = if (n / 5).is_multiple_of(2) { "n.even" } else { "n.odd" };
        Outgoing::new(kind, n.to_string()).tenant(&format!("tenant {}", n % 5)).id(&format!("e{n}"))
    };
    rig.amqp().await.publish((0..10_000).map(event).collect::<Vec<_>>()).await;

    for (index, sub) in subs.iter().enumerate() {
        let published: Vec<u64> = (index as u64 % 5..10_000).step_by(if index < 5 { 5 } else { 10 }).collect();
        sub.settles(published.len() as u64).await;
        let mut hits = sink.hits_on(&format!("/{index}"));
        hits.sort_by_key(Hit::number);
        assert_eq!(hits.iter().map(Hit::number).collect::<Vec<_>>(), one_to(published.len() as u64));
        for (hit, n) in hits.iter().zip(published) {
            let body = hit.json();
            assert_eq!(
                (&body["data"], &body["id"], &body["increment_id"]),
                (&json!(n), &json!(format!("e{n}")), &json!(hit.number()))
            );
            assert!(hit.verifies(&sub.secret) && !hit.verifies(&subs[(index + 1) % 10].secret));
        }
    }
    let hits = sink.hits();
    assert_eq!(hits.iter().map(|hit| hit.header("webhook-id")).collect::<HashSet<_>>().len(), 15_000);
    assert!(hits.iter().map(|hit| hit.connection).max().unwrap() < 1500, "connections are used again");
}

#[tokio::test]
async fn a_new_deliverer_takes_a_share_of_a_backlog_that_another_holds() {
    let mut rig = Rig::new().serve().await;
    let sink = Sink::new(|_| Reply::status(200).after(50));
    rig.api.subscribe("default", json!({ "url": sink.url("/"), "max_in_flight": 4 })).await;
    rig.amqp().await.publish(counted("default", 1..=10_000)).await;
    sink.wait(10).await;
    rig.start("deliverer").await;
    until("the newcomer to have its share", async || rig.nodes[1].metric("attempts_total").await >= 100.0).await;
    assert_eq!(sink.hits().iter().map(|hit| hit.open).max(), Some(4));
}

#[tokio::test]
async fn payload_bytes_are_the_same_by_amqp_and_http_and_on_retry() {
    let rig = Rig::new().split().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.attempt > 1, 500));
    let sub = rig.api.subscribe("default", json!({ "url": sink.url("/"), "retry": ["20ms"] })).await;
    let payload = format!(
        r#"{{"z": 1.50, "a":[1E3,-0, 12345678901234567890123],"s":"\u00e9é\/😀\ud83d\ude00", "z":"{}"}}"#,
        "long ".repeat(99)
    );
    rig.amqp().await.publish([Outgoing::new("bytes", payload.clone())]).await;
    rig.api.publish("default", "bytes", &payload).await;
    sub.settles(2).await;

    let mut hits = sink.hits();
    hits.sort_by_key(Hit::number);
    assert_eq!(hits.len(), 4);
    for hit in &hits {
        assert!(
            hit.text().ends_with(&format!(r#","data":{payload}}}"#)) && hit.verifies(&sub.secret),
            "{}",
            hit.text()
        );
    }
    for tries in hits.chunks(2) {
        assert_eq!((&tries[0].body, tries[0].header("webhook-id")), (&tries[1].body, tries[1].header("webhook-id")));
    }
}

#[tokio::test]
async fn each_failing_endpoint_is_retried_as_its_own_schedule_says() {
    let rig = Rig::new().split().await;
    let sink = Sink::new(|hit| Reply::status(hit.path[1..].parse().unwrap()).header("location", "/200").body("no"));
    let mut subs = Vec::new();
    for (status, retries) in [(500, 0), (404, 1), (302, 3), (503, 8)] {
        let settings = json!({ "url": sink.url(&format!("/{status}")), "retry": vec!["50ms"; retries] });
        subs.push((status, retries, rig.api.subscribe("default", settings).await));
    }
    rig.api.publish("default", "x", "1").await;
    for (status, retries, sub) in subs {
        sub.settles(1).await;
        let hits = sink.hits_on(&format!("/{status}"));
        assert_eq!(hits.len(), retries + 1);
        assert!(hits.windows(2).all(|pair| pair[1].at - pair[0].at >= Duration::from_millis(49)), "no retry is early");
        let delivery = &sub.deliveries("").await[0];
        assert_eq!((&delivery["status"], &delivery["next_attempt_at"]), (&json!("failed"), &Value::Null));
        let attempts = delivery["attempts"].as_array().unwrap();
        assert_eq!(attempts.len(), retries + 1);
        assert!(attempts.iter().all(|attempt| attempt["status_code"] == status && attempt["response"] == "no"));
    }
    assert!(sink.hits_on("/200").is_empty(), "redirects are not followed");
}

#[tokio::test]
async fn creating_changing_and_deleting_take_effect_at_once() {
    let rig = Rig::new().split().await;
    let sink = Sink::ok();
    let amqp = rig.amqp().await;
    // Or the reports of the deletions would count as unmatched too.
    let reports = Sink::ok();
    rig.api.subscribe("_system", json!({ "url": reports.url("/") })).await;
    for round in 0..20 {
        let path = format!("/{round}");
        let sub = rig.api.subscribe("default", json!({ "url": sink.url(&path), "topics": ["a"] })).await;
        amqp.publish([Outgoing::new("a", "1")]).await;
        sub.settles(1).await;
        sub.patch(json!({ "topics": ["b"] })).await.expect(200);
        amqp.publish([Outgoing::new("a", "2"), Outgoing::new("b", "3")]).await;
        sub.settles(2).await;
        sub.delete().await;
        amqp.publish([Outgoing::new("b", "4")]).await;
        rig.metric_reaches("events_unmatched_total", f64::from(2 * (round + 1))).await;
        assert_eq!(sink.hits_on(&path).iter().map(|hit| hit.json()["data"].clone()).collect::<Vec<_>>(), [1, 3]);
    }
    assert_eq!(sink.count(), 40);
}

#[tokio::test]
async fn a_repeated_id_takes_no_number_within_its_tenant() {
    let rig = Rig::new().split().await;
    let sink = Sink::ok();
    let settings = json!({ "url": sink.url("/") });
    let first = rig.api.subscribe("a", settings.clone()).await;
    let second = rig.api.subscribe("b", settings).await;
    rig.amqp().await.publish([counted("a", [1, 1, 2]), counted("b", [1])].concat()).await;
    first.settles(2).await;
    rig.api
        .call("POST", "/v1/tenants/a/events", json!({ "type": "count", "data": { "n": 2 }, "id": "2" }))
        .await
        .expect(202);
    rig.metric_reaches("events_repeated_total", 2.0).await;
    first.settles(2).await;
    second.settles(1).await;
    assert_eq!(sink.count(), 3);
}

#[tokio::test]
async fn killing_any_role_mid_stream_loses_nothing_and_leaves_no_hole() {
    let mut rig = Rig::new().split().await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() % 50 > 0 || hit.attempt > 1, 500).after(5));
    let sub =
        rig.api.subscribe("default", json!({ "url": sink.url("/"), "timeout": "2s", "retry": vec!["50ms"; 5] })).await;
    let amqp = rig.amqp().await;
    let roles = ["producer", "deliverer", "scheduler", "api", "deliverer", "producer"];
    for (round, role) in (0..).zip(roles) {
        let arrived = sink.count();
        let publishing = amqp.publish(counted("default", round * 1000 + 1..=round * 1000 + 1000));
        let killing = async {
            sink.wait(arrived + 20).await;
            rig.restart(role, Signal::KILL).await;
        };
        tokio::join!(publishing, killing);
    }
    sub.settles(6000).await;

    let mut arrivals = BTreeMap::new();
    for hit in sink.hits() {
        assert_eq!(hit.json()["data"]["n"], hit.number());
        assert_eq!(
            *arrivals.entry(hit.number()).or_insert(hit.header("webhook-id").to_owned()),
            hit.header("webhook-id")
        );
    }
    assert_eq!(arrivals.into_keys().collect::<Vec<_>>(), one_to(6000));
    assert_eq!(sub.numbers("status=delivered").await, one_to(6000));
}

#[tokio::test]
async fn sigterm_finishes_what_is_in_flight_and_exits_with_zero() {
    let mut rig = Rig::new().split().await;
    let sink = Sink::new(|_| Reply::status(200).after(700));
    let sub = rig.api.subscribe("default", json!({ "url": sink.url("/") })).await;
    rig.amqp().await.publish(counted("default", 1..=3)).await;
    sink.wait(3).await;
    for role in ["deliverer", "deliverer", "producer", "scheduler"] {
        assert!(rig.stop(role, Signal::TERM).await, "{role}");
    }
    assert_eq!(sub.numbers("status=delivered").await, [1, 2, 3]);
    assert!(rig.stop("api", Signal::TERM).await);
    assert_eq!(sink.count(), 3);
}

#[tokio::test]
async fn a_deliverer_keeps_to_its_own_cap() {
    let rig = Rig::new().with("max_in_flight", "6").with("tenant_in_flight", "100").serve().await;
    let sink = Sink::new(|_| Reply::status(200).after(30));
    for tenant in ["a", "b", "c"] {
        rig.api.subscribe(tenant, json!({ "url": sink.url("/") })).await;
    }
    rig.amqp().await.publish(["a", "b", "c"].map(|tenant| counted(tenant, 1..=40)).concat()).await;
    assert_eq!(sink.wait(120).await.iter().map(|hit| hit.open).max(), Some(6));
}

#[tokio::test]
async fn jobs_do_not_pile_up_while_no_deliverer_runs() {
    let mut rig = Rig::new().running(&["api", "producer", "scheduler"]).await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("default", json!({ "url": sink.url("/"), "retry": [] })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("default", 1..=2000)).await;
    sub.reaches(json!({ "pending": 2000 })).await;
    until("the scheduler to issue the job again", async || amqp.depth("jobs").await >= 3).await;
    assert!(amqp.depth("jobs").await < 200);
    rig.start("deliverer").await;
    sub.settles(2000).await;
    assert_eq!(sorted(sink.numbers()), one_to(2000));
}
