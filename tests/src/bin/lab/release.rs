//! The benchmark's measures against the last release.

use crate::{
    archive::TUNING,
    bench::{Bench, note, paced},
    load::{Load, Route},
    plot::Target::{AtLeast, AtMost},
    stand::{Stand, megabytes},
};
use std::{collections::BTreeMap, time::Duration};
use tallyhook_tests::{
    postgres::OwnPostgres,
    rig::Build,
    servers::{OwnRedis, VOLATILE},
};

const LAST: Build = Build::Format2;
const SYNCED: &str = "";
/// In microseconds. Most of the commands inside scripts are shorter, and so stay out of the slow log.
const SHORTEST_SCRIPT: u32 = 15;

/// What one run gave.
struct Figures {
    rate: f64,
    /// Microseconds for each delivery.
    redis_time: f64,
    peak_megabytes: f64,
}

/// One figure, of the last release and of this build.
struct Pair {
    last: f64,
    now: f64,
}

async fn run(build: Build, redis_settings: &str, settings: &[(&str, &str)], load: &Load) -> Figures {
    let stand = Stand::of_build(build, OwnRedis::start(redis_settings), settings, load).await;
    let (outcome, [_, redis_time, ..]) = stand.measure(load).await;
    let peak_megabytes = megabytes(stand.sender(), "VmHWM");
    stand.clear().await;
    Figures { rate: outcome.rate, redis_time, peak_megabytes }
}

/// Each with its name and its `RETENTION`.
fn traffics() -> [(&'static str, &'static str, Load); 3] {
    let lasting = Load { limit: Duration::from_secs(10), ..Load::of(u64::MAX / 2) };
    [
        ("at full load", "1h", Load::of(30_000)),
        ("trimming as fast as it writes", "1s", lasting),
        ("at 500 events a second", "1h", paced(6)),
    ]
}

/// The scripts that take a microsecond or more for each delivery.
fn describe_scripts(times: Vec<(Option<String>, f64)>, deliveries: f64) -> String {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for (name, millis) in times.into_iter().filter_map(|(name, millis)| Some((name?, millis))) {
        by_name.entry(name).or_default().push(millis);
    }
    let describe = |(name, runs): (String, Vec<f64>)| {
        let micros = runs.iter().sum::<f64>() * 1000.0 / deliveries;
        (micros >= 1.0).then(|| format!("{name} {micros:.1} in {:.3} runs", runs.len() as f64 / deliveries))
    };
    Vec::from_iter(by_name.into_iter().filter_map(describe)).join(", ")
}

impl Bench {
    /// The medians of the figures that `one` gives for the last release, and for this build.
    async fn side_by_side<const N: usize>(&self, one: impl AsyncFn(Build) -> [f64; N]) -> [Pair; N] {
        let all = self.medians(async || [one(LAST).await, one(Build::Current).await].concat()).await;
        std::array::from_fn(|index| Pair { last: all[index], now: all[N + index] })
    }

    fn judge_rate(&mut self, traffic: &str, Pair { last, now }: Pair, least: f64) {
        let title = format!("Rate against the last release: {traffic}");
        self.headline(&title, now / last, AtLeast(least), format!("{now:.0}/s against {last:.0}"));
    }

    fn judge_time(&mut self, traffic: &str, Pair { last, now }: Pair) {
        let title = format!("Redis's time against the last release: {traffic}");
        self.headline(&title, now / last, AtMost(0.6), format!("{now:.0} µs against {last:.0}"));
    }

    pub async fn release_rates(&mut self) {
        let postgres = OwnPostgres::start(TUNING);
        let url = postgres.setup.url();
        for (name, copies, events) in [("one subscription", 1, 40_000), ("ten subscriptions", 10, 6000)] {
            let load = Load { copies, ..Load::of(events) };
            let one = async |build| {
                let alone = run(build, SYNCED, &[], &load).await;
                // Each as its own docs recommend. The last release could not rebuild Redis.
                let redis_settings = if build == LAST { SYNCED } else { VOLATILE };
                let archived = run(build, redis_settings, &[("archive_url", &url)], &load).await;
                [alone.rate, archived.rate, archived.peak_megabytes]
            };
            let [alone, archived, Pair { last, now }] = self.side_by_side(one).await;
            self.judge_rate(&format!("{name}, Redis alone"), alone, 1.2);
            self.judge_rate(&format!("{name}, with an archive"), archived, 1.2);
            let measure = format!("Peak resident memory against the last release: {name}, with an archive");
            self.judge(&measure, format!("{:.2}: {now:.0} MB against {last:.0}", now / last), "at most 1", now <= last);
        }
        let load = Load { route: Route::Http, ..Load::of(15_000) };
        let [by_http] = self.side_by_side(async |build| [run(build, SYNCED, &[], &load).await.rate]).await;
        self.judge_rate("by HTTP, one event a request", by_http, 1.4);
    }

    /// With an archive, and the same Redis for both.
    pub async fn release_times(&mut self) {
        let postgres = OwnPostgres::start(TUNING);
        let url = postgres.setup.url();
        for (traffic, retention, load) in traffics() {
            let settings = [("archive_url", url.as_str()), ("retention", retention)];
            let [time] = self.side_by_side(async |build| [run(build, SYNCED, &settings, &load).await.redis_time]).await;
            self.judge_time(traffic, time);
        }
    }

    /// Where that time goes.
    pub async fn scripts(&mut self) {
        let postgres = OwnPostgres::start(TUNING);
        let url = postgres.setup.url();
        let others = [
            ("with ten subscriptions an event", "1h", Load { copies: 10, ..Load::of(6000) }),
            ("by HTTP", "1h", Load { route: Route::Http, ..Load::of(15_000) }),
        ];
        for (traffic, retention, load) in traffics().into_iter().chain(others) {
            for (name, build) in [("the last release", LAST), ("this build", Build::Current)] {
                let settings = [("archive_url", url.as_str()), ("retention", retention)];
                let stand = Stand::of_build(build, OwnRedis::start(SYNCED), &settings, &load).await;
                stand.time_scripts(SHORTEST_SCRIPT);
                let (outcome, spent) = stand.measure(&load).await;
                let scripts = describe_scripts(stand.script_times(), outcome.deliveries as f64);
                note(&format!("Redis's time {traffic}, in {name}"), format!("{:.0} µs; {scripts}", spent[1]));
                stand.clear().await;
            }
        }
    }

    /// When Redis refuses this build Functions.
    pub async fn eval(&mut self) {
        let load = Load::of(60_000);
        let round = async || {
            let usual = run(Build::Current, SYNCED, &[], &load).await;
            let refused = run(Build::Current, "user default on nopass ~* &* +@all -fcall", &[], &load).await;
            vec![usual.redis_time, refused.redis_time]
        };
        let times = self.medians(round).await;
        note("Redis's time for a delivery through EVAL", format!("{:.0} µs against {:.0}", times[1], times[0]));
    }
}
