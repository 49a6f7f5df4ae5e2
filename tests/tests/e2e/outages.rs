//! How an outage ends: by a fix, or by giving up.

use crate::prelude::*;
use tallyhook_tests::servers::OwnRabbit;
use tokio::task::block_in_place;

#[tokio::test]
async fn a_long_retry_is_released_by_a_new_url_a_resume_or_a_replay() {
    let rig = Rig::new().serve().await;
    for (ordered, batch) in [(true, json!({ "max_events": 3, "max_wait": "1h" })), (false, Value::Null)] {
        for fix in ["url", "resume", "replay"] {
            let sink = Sink::new(|_| Reply::status(500));
            let tenant = format!("{ordered}-{fix}");
            let settings = json!({ "url": sink.url("/"), "ordered": ordered, "batch": batch, "retry": ["14h"] });
            let sub = rig.api.subscribe(&tenant, settings).await;
            rig.amqp().await.publish(counted(&tenant, 1..=300)).await;
            let failed = sink.wait(if ordered { 1 } else { 300 }).await;
            sub.reaches(json!({ "pending": 300, "in_flight": 0 })).await;
            sink.behave(|_| Reply::status(200));
            match fix {
                "url" => drop(sub.patch(json!({ "url": sink.url("/new") })).await.expect(200)),
                "resume" => drop(sub.act("resume").await),
                // Not the batch's first member.
                _ if ordered => {
                    assert_eq!(sub.post("replay", json!({ "from": 2, "to": 2 })).await.expect(202)["replayed"], 1)
                }
                _ => assert_eq!(sub.post("replay", json!({ "status": "pending" })).await.expect(202)["replayed"], 300),
            }
            assert_eq!(sub.settles(300).await["events_sent"], 300, "{tenant}");
            assert_eq!(sink.hits()[failed.len()..].iter().filter(|hit| hit.body == failed[0].body).count(), 1);
        }
    }
}

#[tokio::test]
async fn an_answer_to_a_request_under_old_settings_judges_that_attempt_alone() {
    let mut rig = Rig::new().split().await;
    rig.stop("deliverer", Signal::TERM).await;
    for (status, settings) in [(410, json!({})), (500, json!({ "retry": [], "on_exhausted": "delete" }))] {
        let sink = Sink::new(
            move |hit| if hit.path == "/old" { Reply::status(status).after(1500) } else { Reply::status(200) },
        );
        let mut settings = settings;
        let tenant = status.to_string();
        (settings["url"], settings["ordered"], settings["timeout"]) =
            (sink.url("/old").into(), true.into(), "5m".into());
        let sub = rig.api.subscribe(&tenant, settings).await;
        rig.amqp().await.publish(counted(&tenant, 1..=5)).await;
        sink.wait(1).await;
        // Frozen, so that the answer cannot come in before the change.
        rig.node("deliverer").process.signal(Signal::STOP);
        sub.patch(json!({ "url": sink.url("/new") })).await.expect(200);
        rig.node("deliverer").process.signal(Signal::CONT);
        let after = sub.settles(5).await;
        assert_eq!((&after["status"], &after["events_sent"]), (&json!("active"), &json!(5)));
        assert_eq!(sub.attempted(1, 2).await["attempts"][0]["status_code"], status);
    }
}

#[tokio::test]
async fn idle_time_and_our_own_absence_are_not_failing() {
    let rig = Rig::new().serve().await;
    let sink = Sink::new(|_| Reply::status(500));
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": [] })).await;
    rig.api.publish("a", "x", "1").await;
    sub.settles(1).await;
    sub.patch(json!({ "retry": ["1m", "3d", "3d", "1d"] })).await.expect(200);
    rig.advance(Span::hours(6 * 24));
    rig.api.publish("a", "x", "2").await;
    // The second attempt is due after a minute, and comes six days late.
    for (attempts, days) in [(1, 6), (2, 4), (3, 4)] {
        sub.attempted(2, attempts).await;
        assert_eq!(sub.read().await["status"], "active", "after attempt {attempts}");
        rig.advance(Span::hours(days * 24));
    }
    sub.reaches(json!({ "status": "disabled" })).await;
}

#[tokio::test]
async fn after_a_restart_on_an_emptied_redis_events_wait_until_the_loss_is_accepted() {
    let redis = OwnRedis::start("");
    let sink = Sink::ok();
    let mut rig = Rig::on(&RABBIT.setup.url(), &redis.url()).serve().await;
    rig.stop("serve", Signal::TERM).await;
    rig.amqp().await.publish(counted("a", 1..=5)).await;
    redis.ask("FLUSHALL");
    says(run(rig.command(&["doctor"]), b"").await.out, "FAIL  Tallyhook has run on these queues with other data");
    rig.launch("serve");
    until("the reason", async || rig.nodes[0].probe("/readyz").await.1.contains("doctor --accept-data-loss")).await;
    // The waiting queue's consumer may have given that reason first, and the gauge does not count it.
    rig.metric_reaches("intake_stopped", 1.0).await;
    assert_eq!(rig.amqp().await.depth("events").await, 5);

    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    assert!(!run(rig.command(&["doctor"]), b"").await.ok);
    assert!(run(rig.command(&["doctor", "--accept-data-loss"]), b"").await.ok);
    assert_eq!(sub.settles(5).await["events_sent"], 5);
    rig.restart("serve", Signal::TERM).await;
}

/// The file without which RabbitMQ cannot start a queue. A kill just after the queue's declaration can leave none.
fn config_of(rabbit: &OwnRabbit, queue: &str) -> Option<std::path::PathBuf> {
    let node = rabbit.setup.folder.join("data/test@localhost/quorum/test@localhost");
    let configs = std::fs::read_dir(node).unwrap().flatten().map(|entry| entry.path().join("config"));
    let names_it = |path: &std::path::PathBuf| {
        std::fs::read_to_string(path).is_ok_and(|text| text.contains(&format!("_{queue}'")))
    };
    configs.into_iter().find(names_it)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_jobs_queue_that_will_not_start_is_replaced_and_an_events_queue_never() {
    let mut rabbit = block_in_place(|| OwnRabbit::start(""));
    let sink = Sink::ok();
    let mut rig = Rig::on(&rabbit.setup.url(), &tallyhook_tests::servers::REDIS.url()).split().await;
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let restart_without = |rabbit: &mut OwnRabbit, queue: String| {
        block_in_place(|| rabbit.process.stop(Signal::TERM));
        std::fs::remove_file(config_of(rabbit, &queue).unwrap()).unwrap();
        block_in_place(|| rabbit.revive());
    };
    // RabbitMQ 4.3 starts such a queue by itself, and then Tallyhook has only to carry on.
    let version = block_in_place(|| tallyhook_tests::servers::control(&rabbit.setup, &["version"]));
    let starts_them_anew = version.trim().split('.').map_while(|part| part.parse::<u32>().ok()).ge([4, 3]);
    restart_without(&mut rabbit, format!("{}.jobs", rig.namespace));
    until("the queue to be replaced", async || starts_them_anew || rig.logs().contains("it was deleted")).await;
    rig.ready().await;
    rig.amqp().await.publish(counted("a", 1..=5)).await;
    sub.settles(5).await;

    restart_without(&mut rabbit, format!("{}.events", rig.namespace));
    if starts_them_anew {
        rig.ready().await;
        rig.amqp().await.publish(counted("a", 6..=10)).await;
        assert_eq!(sub.settles(10).await["events_sent"], 10);
        assert!(!rig.logs().contains("it was deleted"));
        return;
    }
    until("the producer to say why", async || rig.node("producer").probe("/readyz").await.1.contains("cannot run it"))
        .await;
    says(run(rig.command(&["doctor"]), b"").await.out, "It may hold events, so do not delete it");
}
