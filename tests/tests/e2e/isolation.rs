//! A bad endpoint hurts only itself. The benchmark measures by how little.

use crate::prelude::*;
use std::net::Ipv4Addr;
use tallyhook_tests::dns::{Dns, Lookup};

#[tokio::test]
async fn a_healthy_subscription_gets_everything_while_500_hang_with_100_000_queued() {
    let rig = Rig::new().split().await;
    let hanging = Sink::new(|_| Reply::never());
    let healthy = Sink::ok();
    // No timeout ends within this test, so the healthy one can only get by while they all hang.
    for _ in 0..500 {
        rig.api.subscribe("a", json!({ "url": hanging.url("/"), "topics": ["count"], "timeout": "5m" })).await;
    }
    let sub = rig.api.subscribe("a", json!({ "url": healthy.url("/"), "topics": ["good"] })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("a", 1..=200)).await;
    rig.metric_reaches("deliveries_pending", 100_000.0).await;
    amqp.publish(vec![Outgoing::new("good", "1").tenant("a"); 1000]).await;
    sub.settles(1000).await;
    assert_eq!(sorted(healthy.numbers()), one_to(1000));
    assert_eq!(hanging.wait(2000).await.len(), 2000, "each holds only its first window");
}

#[tokio::test]
async fn one_tenants_hanging_subscriptions_cannot_take_every_slot() {
    let rig = Rig::new().with("max_in_flight", "20").serve().await;
    let hanging = Sink::new(|_| Reply::never());
    let healthy = Sink::ok();
    for _ in 0..40 {
        rig.api.subscribe("greedy", json!({ "url": hanging.url("/"), "timeout": "5m" })).await;
    }
    let sub = rig.api.subscribe("other", json!({ "url": healthy.url("/") })).await;
    let amqp = rig.amqp().await;
    amqp.publish(counted("greedy", 1..=10)).await;
    hanging.wait(15).await;
    amqp.publish(counted("other", 1..=200)).await;
    sub.settles(200).await;
    assert_eq!(hanging.count(), 15);
}

#[tokio::test]
async fn slow_dns_for_many_hosts_stalls_no_other() {
    let dns = Dns::start(
        |name| if name.starts_with("slow") { Lookup::Silence } else { Lookup::Address(Ipv4Addr::LOCALHOST) },
    )
    .await;
    let rig = Rig::new().with("dns_servers", &dns.address).serve().await;
    let sink = Sink::ok();
    let url = |name: &str| format!("http://{name}.hooks.example:{}/", sink.port);
    let slow =
        (0..150).map(|n| rig.api.subscribe("a", json!({ "url": url(&format!("slow{n}")), "topics": ["count"] })));
    futures_util::future::join_all(slow).await;
    let sub = rig.api.subscribe("a", json!({ "url": url("quick"), "topics": ["good"] })).await;
    // More lookups than there are blocking threads to hold them.
    rig.amqp().await.publish(counted("a", 1..=4)).await;
    rig.metric_reaches("deliverer_requests", 600.0).await;
    rig.api.publish("a", "good", "1").await;
    assert_eq!(sub.settles(1).await["events_sent"], 1);
    assert_eq!(rig.metric("attempts_total").await, 1.0, "it did not wait for any of them to end");
}

#[tokio::test]
async fn the_open_file_limit_is_raised_or_the_reason_is_given() {
    let rig = Rig::new().with("max_in_flight", "1000");
    for (limits, says_why) in [("ulimit -Sn 256", false), ("ulimit -n 256", true)] {
        let deliverer = rig.command(&["deliverer"]);
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", &format!("{limits} && exec \"$0\" deliverer")]).arg(deliverer.get_program());
        shell.envs(deliverer.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let metrics_port = new_port();
        shell.env("TALLYHOOK_METRICS_LISTEN", format!("127.0.0.1:{metrics_port}"));
        let mut node = tallyhook_tests::Node { role: "deliverer".into(), process: rig.spawn(shell), metrics_port };
        node.ready().await;
        let log = std::fs::read_to_string(&node.process.log).unwrap();
        assert_eq!(
            (log.contains("the open-file limit is 256"), node.metric("deliverer_slots").await < 256.0),
            (says_why, says_why),
            "{log}"
        );
    }
}
