//! `tallyhook dev`, as a new user meets it.

use crate::prelude::*;
use std::net::{TcpListener, TcpStream};
use tallyhook_tests::postgres::children;

#[tokio::test]
async fn the_demo_shows_the_job_leaves_nothing_behind_and_keeps_its_data() {
    let rig = Rig::on("", "").with("admin_token", "").with("allow_networks", "").with("namespace", "");
    let _alone = tallyhook_tests::servers::DEV_PORTS.lock().await;
    let mut tokens = Vec::new();
    for (last, signal) in [(0, Signal::INT), (4, Signal::KILL)] {
        let mut dev = rig.spawn(rig.command(&["dev", "--demo", "--dir", "my data"]));
        let log = dev.log.clone();
        let said = || std::fs::read_to_string(&log).unwrap();
        until("the banner", async || said().contains("Publish your own") || dev.exited().is_some()).await;
        says(
            said(),
            &format!(
                "#{:<4} invoice.created  {{\"invoice\":\"A-1001\",\"total\":120.50}}  [signature verified]",
                last + 1
            ),
        );
        let retried = format!("#{} ", last + 2);
        assert!(
            said().lines().any(|line| line.starts_with(&retried) && line.ends_with("verified, after a retry]")),
            "{}",
            said()
        );
        let value = |label: &str| said().split(label).nth(1).unwrap().split_whitespace().next().unwrap().to_owned();
        tokens.push(value("  Token "));
        says(run(rig.command(&["dev", "--dir", "my data"]), b"").await.err, "another `tallyhook dev` is using");

        // Client commands find it by themselves.
        let published = run(rig.command(&["publish", "mine", "[1]"]), b"").await;
        assert!(published.ok, "{}", published.err);
        until("the user's own event", async || said().contains(&format!("#{:<4} mine", last + 4))).await;

        let started = children(dev.id());
        let rabbitmq = value("  RabbitMQ ").rsplit('@').next().unwrap().to_owned();
        assert!(started.len() >= 3 && TcpStream::connect(&rabbitmq).is_ok());
        assert_eq!(dev.stop(signal).success(), signal == Signal::INT);
        if signal == Signal::INT {
            assert!(started.iter().all(|pid| rustix::process::test_kill_process(*pid).is_err()));
        }
        until("RabbitMQ to be gone", async || TcpStream::connect(&rabbitmq).is_err()).await;
        says(run(rig.command(&["subscriptions"]), b"").await.err, "no `tallyhook dev` is running");
    }
    assert_eq!(tokens[0], tokens[1]);
}

#[tokio::test]
async fn with_an_archive_it_starts_postgresql_too_and_keeps_it() {
    let rig = Rig::on("", "").with("retention", "1s");
    let _alone = tallyhook_tests::servers::DEV_PORTS.lock().await;
    let sink = Sink::ok();
    for arguments in [&["dev", "--archive"][..], &["dev"]] {
        let mut dev = rig.spawn(rig.command(arguments));
        let log = dev.log.clone();
        let said = || std::fs::read_to_string(&log).unwrap();
        until("the banner", async || said().contains("Publish your own") || dev.exited().is_some()).await;
        says(said(), "  Archive   postgres://");
        if arguments.len() == 2 {
            let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
            rig.api.publish("a", "x", "7").await;
            sub.settles(1).await;
        }
        let sub = rig.api.subscriptions("a").await.remove(0);
        let metrics =
            tallyhook_tests::Api::new(said().split("  Metrics   ").nth(1).unwrap().lines().next().unwrap(), "");
        let left_redis = async || metrics.get("").await.text.contains("history_trimmed_total{cause=\"age\"} 1");
        until("it to leave Redis", async || arguments.len() == 1 || left_redis().await).await;
        assert_eq!(sub.get("/events").await.expect(200)["data"][0]["data"], 7);
        let started = children(dev.id());
        assert!(dev.stop(Signal::INT).success());
        assert!(started.iter().all(|pid| rustix::process::test_kill_process(*pid).is_err()));
    }
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let ran = run(Rig::on("", "").with("listen", &address).command(&["dev"]), b"").await;
    assert!(!ran.ok);
    says(ran.err, &format!("{address} is in use. Stop what holds it, or choose another with TALLYHOOK_LISTEN"));
}
