//! The benchmark's headline measures: rates, latency, idling and the first build.

use crate::{
    bench::{Bench, medians, note, paced},
    load::{Load, Route},
    plot::Target::{AtLeast, AtMost},
    stand::{Stand, cpu, cpu_of_children},
};
use std::{process::Command, time::Duration};
use tallyhook_tests::{
    rig::Build,
    servers::{build_folder, new_folder},
};

/// The relay's p50 and p99, then ours on Redis alone, and then ours with an archive and no persistence.
pub async fn latencies(runs: usize) -> Vec<f64> {
    let load = paced(10);
    let postgres = tallyhook_tests::postgres::OwnPostgres::start(crate::archive::TUNING);
    let round = async || {
        let relay = Stand::relay(1).await.once(&load).await.0;
        let ours = Stand::usual(&load).await.once(&load).await.0;
        let archived = Stand::recommended(&load, &postgres).await.once(&load).await.0;
        vec![relay.p50, relay.p99, ours.p50, ours.p99, archived.p50, archived.p99]
    };
    medians(runs, round).await
}

impl Bench {
    pub async fn latency(&mut self) {
        // In a program of its own, whose servers all inherit the library.
        let mut slowed = Command::new(std::env::current_exe().unwrap());
        let library = build_folder().join("examples/libslow_sync.so");
        assert!(library.exists(), "{} is missing; use `make bench`", library.display());
        slowed.args(["latencies", &self.args.runs.to_string()]).env("LD_PRELOAD", library).stderr(std::io::stderr());
        let slow: Vec<f64> = serde_json::from_slice(&slowed.output().unwrap().stdout).unwrap();
        let real = latencies(self.args.runs).await;
        for (name, index, most) in [("p50", 0, 1.5), ("p99", 1, 2.0)] {
            let detail = |all: &[f64]| format!("{:.1} ms against {:.1}", all[index + 2], all[index]);
            let title = format!("{name} at 500 events a second with 4 ms syncs, against the relay's");
            self.headline(&title, slow[index + 2] / slow[index], AtMost(3.0), detail(&slow));
            note("The same on the real disk", format!("{:.2}: {}", real[index + 2] / real[index], detail(&real)));
            let ratio = slow[index + 4] / slow[index];
            let result = format!("{ratio:.2}: {:.1} ms against {:.1}", slow[index + 4], slow[index]);
            let measure = format!("{name} with 4 ms syncs, an archive and no persistence");
            self.judge(&measure, result, &format!("at most {most}"), ratio <= most);
        }
    }

    pub async fn rate(&mut self) {
        for (name, copies, events, least) in
            [("one subscription", 1, 80_000, 0.78), ("ten subscriptions", 10, 15_000, 0.55)]
        {
            let load = Load { copies, ..Load::of(events) };
            let round = async || {
                let relay = Stand::relay(copies).await.once(&load).await;
                let ours = Stand::usual(&load).await.once(&load).await;
                [&[relay.0.rate, ours.0.rate][..], &relay.1, &ours.1].concat()
            };
            let figures = self.medians(round).await;
            let title = format!("Rate against the relay, {name} an event");
            let relay = figures[0];
            let ours = figures[1];
            self.headline(&title, ours / relay, AtLeast(least), format!("{ours:.0}/s against {relay:.0}"));
            let times = format!("{:.0?}; the relay {:.0?}", &figures[6..], &figures[2..6]);
            note("µs a delivery in the sender, Redis, RabbitMQ, the load", times);
        }
    }

    pub async fn http(&mut self) {
        let round = async || {
            let mut rates = vec![Stand::relay(1).await.once(&Load::of(60_000)).await.0.rate];
            for (route, events) in
                [(Route::Amqp, 60_000), (Route::Http, 30_000), (Route::Batch, 60_000), (Route::Svix, 30_000)]
            {
                let load = Load { route, ..Load::of(events) };
                rates.push(Stand::usual(&load).await.once(&load).await.0.rate);
            }
            rates
        };
        let [relay, amqp, http, batch, svix] = self.medians(round).await[..] else { return };
        for (title, rate, base, least) in [
            ("Events in by HTTP, one a request, against the relay", http, relay, 0.45),
            ("Events in by HTTP, 100 a request, against our AMQP rate", batch, amqp, 0.9),
            ("Messages in by Svix's API, against our own HTTP route", svix, http, 0.7),
        ] {
            self.headline(title, rate / base, AtLeast(least), format!("{rate:.0}/s against {base:.0}"));
        }
    }

    pub async fn idle(&mut self) {
        let stand = Stand::usual(&Load::of(0)).await;
        stand.measure(&Load::of(1000)).await;
        tokio::time::sleep(Duration::from_secs(10)).await;
        let used = || (cpu(stand.sender()) + cpu(stand.redis.process.id()), stand.redis_commands());
        let before = used();
        tokio::time::sleep(Duration::from_secs(120)).await;
        let share = (used().0 - before.0) / 120.0 * 100.0;
        let commands = (used().1 - before.1) / 2.0;
        self.headline(
            "Redis commands a minute while idle",
            commands,
            AtMost(1500.0),
            "with those inside scripts".into(),
        );
        self.judge("Idle, Redis included", format!("{share:.2}% of a core"), "under 1%", share < 1.0);
        stand.clear().await;
    }

    /// What each version's `make run` builds, from nothing but the downloaded crates.
    pub fn build(&mut self) {
        let seconds = |source: std::path::PathBuf, what: &[&str]| {
            let folder = new_folder("build");
            let before = cpu_of_children();
            let mut cargo = Command::new("cargo");
            cargo
                .current_dir(source)
                .args(["build", "--quiet", "--locked"])
                .args(what)
                .env("CARGO_TARGET_DIR", &folder);
            assert!(cargo.status().unwrap().success());
            std::fs::remove_dir_all(folder).unwrap();
            cpu_of_children() - before
        };
        let old = seconds(Build::Format1.folder().join("source"), &["--workspace", "--bins", "--examples"]);
        let new = seconds(".".into(), &["--package", "tallyhook"]);
        let detail = format!("{new:.0} s of processor time against {old:.0}");
        self.headline("Building for the first make run, against the first release", new / old, AtMost(0.6), detail);
    }
}
