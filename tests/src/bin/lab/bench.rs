//! The benchmark's scenarios and targets. `docs/performance.md` has the method.

use crate::{
    load::{Events, Load},
    plot::{self, Headline, Target},
    receiver::Receiver,
    stand::{Stand, megabytes},
};
use clap::builder::PossibleValuesParser;
use serde_json::json;
use std::{path::PathBuf, time::Duration};
use tallyhook_core::ids;
use tallyhook_tests::{Reply, Sink, amqp::Outgoing, hostile::Hostile, tls::Authority};

const USUAL: [&str; 8] = ["latency", "rate", "release", "redis", "outbox", "catch-up", "retries", "neighbours"];
/// These run only when they are named.
const LONG: [&str; 16] = [
    "scripts",
    "traces",
    "http",
    "readers",
    "eval",
    "build",
    "isolation",
    "windows",
    "bytes",
    "size",
    "idle",
    "variety",
    "memory",
    "archive",
    "backlog",
    "rebuild",
];

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(USUAL.into_iter().chain(LONG)), default_values = USUAL)]
    only: Vec<String>,
    /// Each figure is the median of this many alternating runs
    #[arg(long, default_value_t = 3)]
    pub runs: usize,
    /// How long `memory` and `archive` run at full rate
    #[arg(long, default_value_t = 600)]
    pub seconds: u64,
    /// Events that `backlog` parks
    #[arg(long, default_value_t = 5_000_000)]
    pub backlog: u64,
    /// Deliveries that are pending when `rebuild` loses Redis. It does so again with ten times as many
    #[arg(long, default_value_t = 1_000_000)]
    pub pending: u64,
    /// Where to draw the headline measures
    #[arg(long, default_value = "target/performance.svg")]
    plot: PathBuf,
}

pub struct Bench {
    pub args: Args,
    headlines: Vec<Headline>,
    missed: usize,
}

pub async fn run(args: Args) -> bool {
    let mut bench = Bench { args, headlines: Vec::new(), missed: 0 };
    println!("| Measure | Result | Target | |\n|---|---|---|---|");
    for scenario in bench.args.only.clone() {
        match scenario.as_str() {
            "rate" => bench.rate().await,
            "release" => bench.release_rates().await,
            "redis" => bench.release_times().await,
            "scripts" => bench.scripts().await,
            "eval" => bench.eval().await,
            "latency" => bench.latency().await,
            "http" => bench.http().await,
            "outbox" => bench.outbox().await,
            "readers" => bench.readers().await,
            "traces" => bench.traces().await,
            "build" => bench.build(),
            "retries" => bench.retries().await,
            "isolation" => bench.isolation().await,
            "neighbours" => bench.neighbours().await,
            "windows" => bench.windows().await,
            "bytes" => bench.bytes().await,
            "size" => bench.size().await,
            "idle" => bench.idle().await,
            "variety" => bench.variety().await,
            "archive" => bench.archive().await,
            "catch-up" => bench.catch_up().await,
            "backlog" => bench.backlog().await,
            "rebuild" => bench.rebuild().await,
            _ => bench.memory().await,
        }
    }
    plot::save(&bench.args.plot, bench.headlines);
    println!("\n{} targets missed.", bench.missed);
    bench.missed == 0
}

pub fn instant() -> Receiver {
    Receiver::start(Duration::ZERO, None)
}

pub fn paced(seconds: u64) -> Load {
    Load { pace: Some(500), ..Load::of(500 * seconds) }
}

pub fn note(measure: &str, result: String) {
    println!("| {measure} | {result} | | |");
}

/// The median of each figure that a round gives.
pub async fn medians(runs: usize, mut round: impl AsyncFnMut() -> Vec<f64>) -> Vec<f64> {
    let mut rounds = Vec::new();
    for _ in 0..runs {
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

impl Bench {
    pub fn judge(&mut self, measure: &str, result: String, target: &str, met: bool) {
        self.missed += usize::from(!met);
        println!("| {measure} | {result} | {target} | {} |", if met { "met" } else { "**missed**" });
    }

    /// Also goes in the plot.
    pub fn headline(&mut self, title: &str, value: f64, target: Target, detail: String) {
        self.judge(title, format!("{}: {detail}", plot::figure(value)), &target.describe(), target.is_met_by(value));
        self.headlines.push(Headline { title: title.into(), value, target });
    }

    pub async fn medians(&self, round: impl AsyncFnMut() -> Vec<f64>) -> Vec<f64> {
        medians(self.args.runs, round).await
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
            let load = Load { tenants: 1, ..paced(18) };
            let hanging = Sink::new(|_| Reply::never()).forgetful();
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
        self.judge("Quiet tenants' p99 beside hostile ones", result, "at most 3", p99[1] <= 3.0 * p99[0]);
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
            let before = stand.redis_bytes();
            let payloads = events.iter().map(|event| event.body.len() as f64).sum::<f64>();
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

        let load = Load::of(80_000);
        let refusing = Sink::new(|_| Reply::status(500)).forgetful();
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
        for stand in &stands {
            stand.time_scripts(1000);
        }
        let rates = self
            .medians(async || {
                vec![stands[0].measure(&loads[0]).await.0.rate, stands[1].measure(&loads[1]).await.0.rate]
            })
            .await;
        let result = format!("{:.2} of the rate: {:.0}/s against {:.0}", rates[1] / rates[0], rates[1], rates[0]);
        self.judge(measure, result, "at least 0.80", rates[1] >= 0.8 * rates[0]);
        let times = Vec::from_iter(stands[1].script_times().into_iter().map(|(_, time)| time));
        let longest = times.iter().copied().fold(0.0, f64::max);
        let over = times.iter().filter(|time| **time > 20.0).count();
        let result = format!("{longest:.1} ms; {over} over 20 ms, of {} over 1 ms", times.len());
        self.judge("The longest script at that size", result, "at most 20 ms", over == 0);
        for stand in stands {
            stand.clear().await;
        }
    }

    async fn variety(&mut self) {
        let authority = Authority::generate();
        let usual = Load::of(30_000);
        let mut cases = vec![
            ("HTTPS endpoints".to_owned(), usual.clone(), json!({ "tls": { "ca": authority.pem() } })),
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
        let stand = Stand::tallyhook(&load, json!({}), instant(), &[("retention", "20s")]).await;
        let mut samples = Vec::new();
        let sample = async {
            for _ in 0..self.args.seconds {
                tokio::time::sleep(Duration::from_secs(1)).await;
                samples.push(megabytes(stand.sender(), "VmRSS"));
            }
        };
        let ((outcome, [_, redis, ..]), ()) = tokio::join!(stand.measure(&load), sample);
        note(
            "With history trimmed as fast as it is written",
            format!("{:.0}/s; {redis:.0} µs of Redis each, so {:.0}/s for a core", outcome.rate, 1e6 / redis),
        );
        let peak = megabytes(stand.sender(), "VmHWM");
        let fifths = samples.chunks(samples.len().div_ceil(5));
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
