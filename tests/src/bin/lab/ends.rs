//! The benchmark's scenarios for the two ends: an outbox, and readers who wait on feeds.

use crate::{
    archive::TUNING,
    bench::{Bench, note, paced},
    load::{Load, Route},
    plot::Target::AtLeast,
    stand::{Stand, megabytes},
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use std::time::{Duration, Instant};
use tallyhook_tests::{api::Answer, postgres::OwnPostgres, rig::ADMIN_TOKEN};
use tokio::task::JoinSet;

const READERS: u64 = 5000;
const READING_TENANTS: u64 = 100;

/// Reads a feed from its start for ever. Returns once it has an event.
async fn wait_for_event(http: reqwest::Client, url: String) {
    loop {
        let answer = Answer::of(http.get(format!("{url}?wait=30s")).bearer_auth(ADMIN_TOKEN)).await.unwrap();
        if answer.expect(200)["head"] != 0 {
            return;
        }
    }
}

impl Bench {
    pub async fn outbox(&mut self) {
        let postgres = OwnPostgres::start(TUNING);
        let load = Load { route: Route::Outbox, ..Load::of(60_000) };
        // A rate that is no multiple of the relay's, so that rows come at every point of its round.
        let idle = Load { route: Route::Outbox, pace: Some(7), ..Load::of(50) };
        let round = async || {
            let amqp = Stand::usual(&load).await.once(&Load::of(load.events)).await.0.rate;
            let stand = Stand::with_outbox(&load, &postgres).await;
            let latency = stand.measure(&idle).await.0.p50;
            vec![amqp, stand.once(&load).await.0.rate, latency]
        };
        let [amqp, outbox, latency] = self.medians(round).await[..] else { return };
        let detail = format!("{outbox:.0}/s against {amqp:.0}");
        self.headline("Events in by an outbox, against our AMQP rate", outbox / amqp, AtLeast(0.8), detail);
        self.judge(
            "From a row's insert to its delivery, p50 while idle",
            format!("{latency:.0} ms"),
            "at most 100 ms",
            latency <= 100.0,
        );
    }

    /// Each reader has a subscription of its own, with the same tenants as the load.
    pub async fn readers(&mut self) {
        let files = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
        let round = async || {
            let stand = Stand::usual(&Load::of(0)).await;
            let tenant = |n: u64| format!("tenant-{}", n % READING_TENANTS);
            stand.subscribe(READERS, |n| (tenant(n), json!({ "topics": ["awaited"] }))).await;
            let alone = stand.measure(&paced(15)).await.0;
            let clients = || stand.redis.ask("CLIENT LIST").lines().count() as f64;
            let before = (clients(), megabytes(stand.sender(), "VmRSS"));

            let http = reqwest::Client::builder().no_proxy().build().unwrap();
            let mut readers = JoinSet::new();
            for n in 0..READING_TENANTS {
                // The first is the load's own.
                for sub in &stand.rig.api.subscriptions(&tenant(n)).await[1..] {
                    readers.spawn(wait_for_event(http.clone(), sub.feed_url()));
                }
                // Over one whole wait, so that they come back at a steady rate.
                tokio::time::sleep(Duration::from_secs(30) / READING_TENANTS as u32).await;
            }
            let beside = stand.measure(&paced(15)).await.0;
            let more = (clients() - before.0, megabytes(stand.sender(), "VmRSS") - before.1);

            let began = Instant::now();
            stand.rig.api.publish(&tenant(0), "awaited", "{}").await;
            readers.join_next().await.unwrap().unwrap();
            let woken = began.elapsed().as_secs_f64() * 1000.0;
            drop(readers);
            stand.clear().await;
            vec![alone.p50, beside.p50, alone.p99, beside.p99, more.0, more.1, woken]
        };
        let [p50, p50_beside, p99, p99_beside, clients, memory, woken] = self.medians(round).await[..] else { return };
        let result = format!("{p50_beside:.1} ms against {p50:.1} alone; p99 {p99_beside:.1} against {p99:.1}");
        self.judge("p50 beside 5,000 readers who wait", result, "at most 1.2 times", p50_beside <= 1.2 * p50);
        self.judge("Connections to Redis that they add", format!("{clients:.0}"), "none", clients <= 0.0);
        note(
            "Memory that they add; from an event's publishing to its reader",
            format!("{memory:.0} MB; {woken:.0} ms"),
        );
    }
}
