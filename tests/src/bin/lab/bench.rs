//! The benchmark's scenarios and targets. `docs/performance.md` has the method.

use crate::{
    load::{Events, Load},
    plot::{self, Pair},
    receiver::Receiver,
    stand::{Stand, cpu, megabytes},
};
use serde_json::json;
use std::{path::PathBuf, time::Duration};
use tallyhook_core::ids;
use tallyhook_tests::{Reply, Sink, amqp::Outgoing, hostile::Hostile, rig::Build, tls::Authority};

const SCENARIOS: [&str; 14] = [
    "latency",
    "rate",
    "release",
    "retries",
    "isolation",
    "neighbours",
    "windows",
    "bytes",
    "size",
    "idle",
    "variety",
    "memory",
    "archive",
    "backlog",
];

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_delimiter = ',', value_parser = SCENARIOS, default_values = SCENARIOS)]
    only: Vec<String>,
    /// Each figure is the median of this many alternating runs
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// How long `memory` and `archive` run at full rate
    #[arg(long, default_value_t = 600)]
    pub seconds: u64,
    /// Events that `backlog` parks
    #[arg(long, default_value_t = 5_000_000)]
    pub backlog: u64,
    /// Where to draw `rate` and `latency`
    #[arg(long, default_value = "target/performance.svg")]
    plot: PathBuf,
}

pub struct Bench {
    pub args: Args,
    pairs: Vec<Pair>,
    missed: usize,
}

pub async fn run(args: Args) -> bool {
    let mut bench = Bench { args, pairs: Vec::new(), missed: 0 };
    println!("| Measure | Result | Target | |\n|---|---|---|---|");
    for scenario in bench.args.only.clone() {
        match scenario.as_str() {
            "rate" => bench.rate().await,
            "release" => bench.release().await,
            "latency" => bench.latency().await,
            "retries" => bench.retries().await,
            "isolation" => bench.isolation().await,
            "neighbours" => bench.neighbours().await,
            "windows" => bench.windows().await,
            "bytes" => bench.bytes().await,
            "size" => bench.size().await,
            "idle" => bench.idle().await,
            "variety" => bench.variety().await,
            "archive" => bench.archive().await,
            "backlog" => bench.backlog().await,
            _ => bench.memory().await,
        }
    }
    if !bench.pairs.is_empty() {
        std::fs::write(&bench.args.plot, plot::draw(&bench.pairs)).unwrap();
    }
    println!("\n{} targets missed.", bench.missed);
    bench.missed == 0
}

pub fn instant() -> Receiver {
    Receiver::start(Duration::ZERO, None)
}

fn paced(seconds: u64) -> Load {
    Load { pace: Some(500), ..Load::of(500 * seconds) }
}

pub fn note(measure: &str, result: String) {
    println!("| {measure} | {result} | | |");
}

impl Bench {
    pub fn judge(&mut self, measure: &str, result: String, target: &str, met: bool) {
        self.missed += usize::from(!met);
        println!("| {measure} | {result} | {target} | {} |", if met { "met" } else { "**missed**" });
    }

    /// The median of each figure that a round gives.
    pub async fn medians(&self, mut round: impl AsyncFnMut() -> Vec<f64>) -> Vec<f64> {
        let mut rounds = Vec::new();
        for _ in 0..self.args.runs {
            rounds.push(round().await);
            eprintln!("  {:.1?}", rounds[rounds.len() - 1]);
        }
        let median = |index: usize| {
            let mut column: Vec<_> = rounds.iter().map(|figures| figures[index]).collect();
            column.sort_by(f64::total_cmp);
            column[column.len() / 2]
        };
        (0..rounds[0].len()).map(median).collect()
    }

    async fn rate(&mut self) {
        for (name, copies, events, least) in
            [("one subscription", 1, 120_000, 0.65), ("ten subscriptions", 10, 25_000, 0.40)]
        {
            let load = Load { copies, ..Load::of(events) };
            let round = async || {
                let (relay, ours) =
                    (Stand::relay(copies).await.once(&load).await, Stand::usual(&load).await.once(&load).await);
                [&[relay.0.rate, ours.0.rate][..], &relay.1, &ours.1].concat()
            };
            let figures = self.medians(round).await;
            let (title, relay, tallyhook) = (format!("Deliveries a second, {name} an event"), figures[0], figures[1]);
            let result = format!("{:.3} of the relay: {tallyhook:.0} against {relay:.0}", tallyhook / relay);
            self.judge(&title, result, &format!("at least {least:.2}"), tallyhook / relay >= least);
            note(
                "µs a delivery in the sender, Redis, RabbitMQ, the load",
                format!("{:.0?}; the relay {:.0?}", &figures[6..], &figures[2..6]),
            );
            self.pairs.push(Pair { title, relay, tallyhook, unit: "/s" });
        }
    }

    /// Against the release of format 1, and against this build when Redis refuses it Functions.
    async fn release(&mut self) {
        let load = Load::of(60_000);
        let round = async || {
            let mut figures = Vec::new();
            for (build, rights) in [(Build::Released, "+@all"), (Build::Current, "+@all"), (Build::Current, "-fcall")] {
                let (outcome, [_, redis, ..]) = Stand::of_build(build, rights, &load).await.once(&load).await;
                figures.extend([outcome.rate, redis]);
            }
            figures
        };
        let [old_rate, old_time, rate, time, eval_rate, eval_time] = self.medians(round).await[..] else { return };
        let result = format!("{:.2}: {rate:.0}/s against {old_rate:.0}", rate / old_rate);
        self.judge("Rate against the first release", result, "at least 1", rate >= old_rate);
        let result = format!("{:.2}: {time:.0} µs against {old_time:.0}", time / old_time);
        self.judge("Redis's time for a delivery, against that release", result, "at most 0.5", time <= old_time / 2.0);
        note("The same through EVAL", format!("{eval_time:.0} µs, at {eval_rate:.0}/s"));
    }

    async fn latency(&mut self) {
        let load = paced(10);
        let round = async || {
            vec![Stand::relay(1).await.once(&load).await.0.p99, Stand::usual(&load).await.once(&load).await.0.p99]
        };
        let (figures, title) = (self.medians(round).await, "p99 at 500 events a second");
        let (relay, tallyhook) = (figures[0], figures[1]);
        let result = format!("{:.2} times the relay's: {tallyhook:.1} ms against {relay:.1}", tallyhook / relay);
        self.judge(title, result, "at most 3.5", tallyhook / relay <= 3.5);
        self.pairs.push(Pair { title: title.into(), relay, tallyhook, unit: " ms" });
    }

    /// With the shortest delay and nothing else to do, which is when the scheduler sees a timer latest.
    async fn retries(&mut self) {
        let sink = Sink::new(|hit| Reply::ok_or(hit.attempt > 100, 500));
        let stand = Stand::usual(&Load::of(0)).await;
        let sub = stand.rig.api.subscribe("a", json!({ "url": sink.url("/"), "retry": vec!["10ms"; 100] })).await;
        sub.post("test", json!({})).await.expect(202);
        let hits = sink.wait(101).await;
        let latest =
            hits.windows(2).map(|pair| (pair[1].at - pair[0].at).as_secs_f64() * 1000.0 - 10.0).fold(0.0, f64::max);
        self.judge("The latest of 100 retries", format!("{latest:.0} ms late"), "at most 100 ms", latest <= 100.0);
        stand.clear().await;
    }

    /// Long enough to include the moment when the hanging requests time out.
    async fn isolation(&mut self) {
        let round = async || {
            let (load, hanging) = (Load { tenants: 1, ..paced(18) }, Sink::new(|_| Reply::never()).forgetful());
            let stand = Stand::usual(&load).await;
            let alone = stand.measure(&Load { events: 5000, ..load.clone() }).await.0.p99;
            stand
                .subscribe(500, |n| {
                    (format!("tenant-{}", n % 100), json!({ "url": hanging.url("/"), "topics": ["stuck"] }))
                })
                .await;
            let stuck = Events::new(&Load::of(0))
                .outgoing(0..20_000)
                .into_iter()
                .map(|event| Outgoing { kind: "stuck".into(), ..event });
            stand.rig.amqp().await.publish(stuck.collect::<Vec<_>>()).await;
            stand.rig.metric_reaches("deliveries_pending", 100_000.0).await;
            vec![alone, stand.once(&load).await.0.p99]
        };
        let p99 = self.medians(round).await;
        let result = format!("{:.2} times: {:.1} ms against {:.1} alone", p99[1] / p99[0], p99[1], p99[0]);
        self.judge("Healthy p99 while 500 hang with 100,000 queued", result, "at most 2", p99[1] <= 2.0 * p99[0]);
    }

    async fn neighbours(&mut self) {
        let round = async || {
            let stand = Stand::tallyhook(&paced(0), json!({}), instant(), &[("memory_budget", "64MiB")]).await;
            let alone = stand.measure(&paced(10)).await.0.p99;
            let _hostile = Hostile::start(&stand.rig, 1).await;
            vec![alone, stand.once(&paced(20)).await.0.p99]
        };
        let p99 = self.medians(round).await;
        let result = format!("{:.2} times: {:.1} ms against {:.1} alone", p99[1] / p99[0], p99[1], p99[0]);
        self.judge("Quiet tenants' p99 beside hostile ones", result, "at most 2", p99[1] <= 2.0 * p99[0]);
    }

    /// The windows are the limit only while the machine has time to spare, so there are two sizes.
    async fn windows(&mut self) {
        for tenants in [5, 20] {
            let load = Load { tenants, ..Load::of(1500 * tenants) };
            let slow = || Receiver::start(Duration::from_millis(100), None);
            let round =
                async || vec![Stand::tallyhook(&load, json!({}), slow(), &[]).await.once(&load).await.0.steady_rate];
            let rate = self.medians(round).await[0];
            let share = rate / (tenants as f64 * 32.0 * 10.0);
            let result = format!("{:.0}% of what they allow: {rate:.0}/s", share * 100.0);
            self.judge(
                &format!("Receivers that take 100 ms, {tenants} windows of 32"),
                result,
                "at least 90%",
                share >= 0.9,
            );
        }
    }

    /// No deliverer runs, so all stays pending.
    async fn bytes(&mut self) {
        const EVENTS: u64 = 50_000;
        for (name, bytes, copies) in [
            ("the 1 KB payload", 1024, 1),
            ("1 KB of random letters", 0, 1),
            ("a payload too small to compress", 200, 1),
            ("that, for ten subscriptions", 200, 10),
        ] {
            let load = Load { bytes: bytes.max(200), copies, ..Load::of(EVENTS / copies) };
            let mut stand = Stand::usual(&load).await;
            stand.rig.nodes.clear();
            for role in ["producer", "scheduler"] {
                stand.rig.start(role).await;
            }
            let mut events = Events::new(&load).outgoing(0..load.events);
            events
                .iter_mut()
                .filter(|_| bytes == 0)
                .for_each(|event| event.body = format!("\"{}\"", ids::random_text(1022)).into());
            let (before, payloads) =
                (stand.redis_bytes(), events.iter().map(|event| event.body.len() as f64).sum::<f64>());
            stand.rig.amqp().await.publish(events).await;
            stand.rig.metric_reaches("deliveries_pending", EVENTS as f64).await;
            // So that connections' buffers and the scripts' garbage are not counted.
            stand.rig.nodes.clear();
            stand.rig.redis::<()>(&["FUNCTION", "FLUSH", "SYNC"]);
            let (all, beyond) =
                [0.0, payloads].map(|less| (stand.redis_bytes() - before - less) / EVENTS as f64).into();
            let measure = format!("Redis bytes for a pending delivery: {name}");
            self.judge(
                &measure,
                format!("{beyond:.0} beyond its payload; {all:.0} in all"),
                "at most 300",
                beyond <= 300.0,
            );
            stand.clear().await;
        }
    }

    async fn size(&mut self) {
        let subscriptions = [10, 100].map(|types| Load { tenants: 1000, types, ..Load::of(100_000) });
        let stands = [Stand::usual(&subscriptions[0]).await, Stand::usual(&subscriptions[1]).await];
        self.compare("100,000 subscriptions against 10,000", stands, subscriptions).await;

        let (load, refusing) = (Load::of(80_000), Sink::new(|_| Reply::status(500)).forgetful());
        let with_retries = async |count: u64| {
            let stand = Stand::usual(&load).await;
            let settings = json!({ "url": refusing.url("/"), "topics": ["refused"], "retry": ["24h"] });
            stand.subscribe(2000, |n| (format!("tenant-{}", n % 100), settings.clone())).await;
            let events = Events::new(&Load { bytes: 200, ..load.clone() }).outgoing(0..count / 20);
            stand
                .rig
                .amqp()
                .await
                .publish(
                    events.into_iter().map(|event| Outgoing { kind: "refused".into(), ..event }).collect::<Vec<_>>(),
                )
                .await;
            for share in 1..=4 {
                tallyhook_tests::until("retries", async || {
                    stand.rig.metric("deliveries_waiting").await >= (count * share / 4) as f64
                })
                .await;
            }
            stand
        };
        let stands = [with_retries(100_000).await, with_retries(1_000_000).await];
        self.compare("1,000,000 waiting retries against 100,000", stands, [load.clone(), load.clone()]).await;
    }

    async fn compare(&mut self, measure: &str, stands: [Stand; 2], loads: [Load; 2]) {
        let rates = self
            .medians(async || {
                vec![stands[0].measure(&loads[0]).await.0.rate, stands[1].measure(&loads[1]).await.0.rate]
            })
            .await;
        let result = format!("{:.2} of the rate: {:.0}/s against {:.0}", rates[1] / rates[0], rates[1], rates[0]);
        self.judge(measure, result, "at least 0.80", rates[1] >= 0.8 * rates[0]);
        let times = stands[1].script_times();
        let (longest, over) =
            (times.iter().copied().fold(0.0, f64::max), times.iter().filter(|time| **time > 20.0).count());
        let result = format!("{longest:.1} ms; {over} over 20 ms, of {} over 1 ms", times.len());
        self.judge("The longest script at that size, by the wall clock", result, "at most 20 ms", over == 0);
        for stand in stands {
            stand.clear().await;
        }
    }

    async fn idle(&mut self) {
        let stand = Stand::usual(&Load::of(0)).await;
        stand.measure(&Load::of(1000)).await;
        let used = || cpu(stand.sender()) + cpu(stand.redis.process.id());
        let before = used();
        tokio::time::sleep(Duration::from_secs(30)).await;
        let share = (used() - before) / 30.0 * 100.0;
        self.judge("Idle, Redis included", format!("{share:.2}% of a core"), "under 1%", share < 1.0);
        stand.clear().await;
    }

    async fn variety(&mut self) {
        let (authority, usual) = (Authority::generate(), Load::of(30_000));
        let mut cases = vec![
            ("HTTPS endpoints".to_owned(), usual.clone(), json!({ "tls": { "ca": authority.pem() } })),
            ("Events in by HTTP".into(), Load { over_http: true, ..Load::of(20_000) }, json!({})),
            ("8 KB payloads".into(), Load { bytes: 8192, ..Load::of(15_000) }, json!({})),
            ("One ordered subscription".into(), Load { tenants: 1, ..Load::of(3000) }, json!({ "ordered": true })),
            (
                "The same, in batches of 100".into(),
                Load { tenants: 1, ..usual.clone() },
                json!({ "ordered": true, "batch": {} }),
            ),
        ];
        for dialect in tallyhook_dialects::ALL {
            let load = if dialect.profile().needs_identity { Load::of(5000) } else { usual.clone() };
            cases.push((format!("Dialect `{}`", dialect.name()), load, json!({ "dialect": dialect.name() })));
        }
        let round = async || {
            let mut rates = vec![Stand::relay(1).await.once(&usual).await.0.rate];
            for (_, load, settings) in &cases {
                let tls = settings["tls"].is_object().then(|| authority.acceptor(&authority.for_loopback(), false));
                rates.push(
                    Stand::tallyhook(load, settings.clone(), Receiver::start(Duration::ZERO, tls), &[])
                        .await
                        .once(load)
                        .await
                        .0
                        .rate,
                );
            }
            rates
        };
        let rates = self.medians(round).await;
        for ((name, ..), rate) in cases.iter().zip(&rates[1..]) {
            note(name, format!("{:.2} of the relay's usual rate: {rate:.0}/s", rate / rates[0]));
        }
    }

    /// With a short retention, so that trimming runs at full rate too.
    async fn memory(&mut self) {
        let load = Load { limit: Duration::from_secs(self.args.seconds), ..Load::of(u64::MAX / 2) };
        let (stand, mut samples) =
            (Stand::tallyhook(&load, json!({}), instant(), &[("retention", "20s")]).await, Vec::new());
        let sample = async {
            for _ in 0..self.args.seconds {
                tokio::time::sleep(Duration::from_secs(1)).await;
                samples.push(megabytes(stand.sender(), "VmRSS"));
            }
        };
        let ((outcome, _), ()) = tokio::join!(stand.measure(&load), sample);
        let (peak, fifths) = (megabytes(stand.sender(), "VmHWM"), samples.chunks(samples.len().div_ceil(5)));
        let means: Vec<_> = fifths.map(|fifth| fifth.iter().sum::<f64>() / fifth.len() as f64).collect();
        let measure = format!("Resident memory of `serve` over {} s at {:.0}/s", self.args.seconds, outcome.rate);
        let flat = means[means.len() - 1] <= means[1] * 1.1;
        self.judge(
            &measure,
            format!("{peak:.0} MB at most; {means:.0?} by fifths"),
            "at most 64 MB, flat",
            peak <= 64.0 && flat,
        );
        stand.clear().await;
    }
}
