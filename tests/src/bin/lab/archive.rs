//! The benchmark's scenarios with an archive.

use crate::{
    bench::{Bench, instant},
    load::{Events, Load},
    stand::Stand,
};
use serde_json::json;
use std::{
    ops::Range,
    sync::atomic::Ordering,
    time::{Duration, Instant},
};
use tallyhook_tests::{Reply, Sink, Sub, amqp::Outgoing, postgres::OwnPostgres};

/// As the docs advise. Every commit is still synced.
pub const TUNING: &str = "shared_buffers = 1GB\nmax_wal_size = 8GB";
const MOST_QUEUED: u32 = 20_000;
/// The publisher waits for an archive that is more seconds behind, so that the rate is one that could go on for ever.
const MOST_LAG: f64 = 5.0;

/// Publishes events that will stay pending.
async fn park(stand: &Stand, range: Range<u64>, events: impl Fn(Range<u64>) -> Vec<Outgoing>) {
    let amqp = stand.rig.amqp().await;
    for first in range.clone().step_by(2000) {
        amqp.publish(events(first..range.end.min(first + 2000))).await;
        while amqp.depth("events").await > MOST_QUEUED {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    stand.rig.metric_reaches("deliveries_pending", range.end as f64).await;
    stand.rig.metric_reaches("archive_lag_seconds", 0.0).await;
}

/// The median time of a page of 100 from the last tenth of each feed, in milliseconds.
async fn page_time(subs: &[Sub], numbers: u64) -> f64 {
    let mut times = Vec::new();
    for (index, sub) in (0..).zip(subs) {
        let after = numbers - 100 - index * numbers / 1000;
        let began = Instant::now();
        let page = sub.get(&format!("/events?after={after}")).await;
        times.push(began.elapsed().as_secs_f64() * 1000.0);
        assert_eq!(page.expect(200)["data"].as_array().unwrap().len(), 100);
    }
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

async fn bytes_on_disk(postgres: &OwnPostgres, stand: &Stand) -> f64 {
    let tables = "pg_class WHERE relkind = 'r' AND relnamespace = quote_ident(current_schema)::regnamespace";
    postgres.number(&stand.rig.namespace, &format!("SELECT sum(pg_total_relation_size(oid)) FROM {tables}")).await
        as f64
}

/// Seconds from an empty Redis coming up until every tenant has had a new event delivered.
async fn rebuild_time(pending: u64) -> f64 {
    let postgres = OwnPostgres::start(TUNING);
    let load = Load { types: 100, bytes: 200, ..Load::of(pending) };
    let mut stand = Stand::recommended(&Load::of(0), &postgres).await;
    // With the hundred that are healthy, they are 10,000. These refuse every request.
    let down = Sink::new(|_| Reply::status(503)).forgetful();
    let settings = |n: u64| json!({ "url": down.url("/"), "topics": [format!("down.t{}", n / 100)], "retry": ["24h"] });
    stand.subscribe(9900, |n| (format!("tenant-{}", n % 100), settings(n))).await;
    let events = Events::new(&Load { types: 99, ..load });
    park(&stand, 0..pending, |range| {
        let of_the_dead = |event: Outgoing| Outgoing { kind: format!("down.{}", event.kind), ..event };
        events.outgoing(range).into_iter().map(of_the_dead).collect()
    })
    .await;

    stand.redis.replace(None);
    let began = Instant::now();
    stand.rig.amqp().await.publish(Events::new(&Load::of(0)).outgoing(0..100)).await;
    tallyhook_tests::until("every tenant's event", async || stand.receiver.count() >= 100).await;
    let seconds = began.elapsed().as_secs_f64();
    stand.rig.metric_reaches("deliveries_pending", pending as f64).await;
    stand.clear().await;
    seconds
}

/// Deliveries a second while a parked backlog clears, and new events go on arriving behind it.
async fn catch_up_rate(stand: &Stand, load: &Load) -> f64 {
    let mut subs = Vec::new();
    for tenant in 0..load.tenants {
        subs.extend(stand.rig.api.subscriptions(&format!("tenant-{tenant}")).await);
        subs[subs.len() - 1].act("pause").await;
    }
    let events = Events::new(load);
    park(stand, 0..load.events, |range| events.outgoing(range)).await;
    let live = Events::new(load);
    let amqp = stand.rig.amqp().await;
    let before = stand.receiver.count();
    let began = Instant::now();
    for sub in &subs {
        sub.act("resume").await;
    }
    // Five hundred a second.
    let mut beat = tokio::time::interval(Duration::from_millis(100));
    let mut published = 0;
    while stand.receiver.count() - before < load.events {
        beat.tick().await;
        amqp.publish(live.outgoing(published..published + 50)).await;
        published += 50;
        assert!(began.elapsed() < tallyhook_tests::PATIENCE, "the backlog does not clear");
    }
    (stand.receiver.count() - before) as f64 / began.elapsed().as_secs_f64()
}

impl Bench {
    /// With the fault test's small Redis and cap, which make for many small steps.
    pub async fn catch_up(&mut self) {
        let postgres = OwnPostgres::start(TUNING);
        let url = postgres.setup.url();
        let load = Load { tenants: 10, ..Load::of(30_000) };
        let round = async || {
            let usual = Stand::tallyhook(&load, json!({}), instant(), &[("archive_url", &url)]).await;
            let usual = usual.once(&load).await.0.rate;
            let small = [("archive_url", &*url), ("memory_budget", "48MiB"), ("subscription_backlog", "100KB")];
            let stand = Stand::tallyhook(&load, json!({}), instant(), &small).await;
            let rate = catch_up_rate(&stand, &load).await;
            stand.clear().await;
            vec![usual, rate]
        };
        let [usual, rate] = self.medians(round).await[..] else { return };
        let result = format!("{:.2} of the usual rate: {rate:.0}/s against {usual:.0}", rate / usual);
        self.judge("A parked backlog clears while new events arrive", result, "at least 0.80", rate >= 0.8 * usual);
    }

    pub async fn rebuild(&mut self) {
        let pending = self.args.pending;
        let seconds = rebuild_time(pending).await;
        let measure =
            format!("Healthy deliveries flow after Redis is lost, with 10,000 subscriptions and {pending} pending");
        self.judge(&measure, format!("{seconds:.1} s"), "at most 10 s", seconds <= 10.0);
        let later = rebuild_time(10 * pending).await;
        let result = format!("{:.2} times: {later:.1} s", later / seconds);
        self.judge("The same with ten times the backlog", result, "at most 2", later <= 2.0 * seconds);
    }

    /// Both with a short retention, so that Redis trims as fast as it is written to.
    pub async fn archive(&mut self) {
        let postgres = OwnPostgres::start(TUNING);
        let seconds = self.args.seconds;
        let lasting = |seconds| Load { limit: Duration::from_secs(seconds), ..Load::of(u64::MAX / 2) };
        let stand = async |url: &str| {
            let settings = [("retention", "10s"), ("memory_budget", "256MiB"), ("archive_url", url)];
            Stand::tallyhook(&lasting(0), json!({}), instant(), &settings).await
        };
        // Before and after, since the machine's speed drifts.
        let before = stand("").await.once(&lasting(seconds / 10)).await.0.rate;
        let archived = stand(&postgres.setup.url()).await;
        let load = lasting(seconds);
        let sample = async {
            let mut memory = Vec::new();
            let mut lag = 0.0_f64;
            for _ in 0..seconds {
                tokio::time::sleep(Duration::from_secs(1)).await;
                memory.push((archived.redis_bytes() / 1e6, archived.id_bytes(&load) / 1e6));
                let behind = archived.rig.metric("archive_lag_seconds").await;
                load.paused.store(behind > MOST_LAG, Ordering::Relaxed);
                lag = lag.max(behind);
            }
            load.paused.store(false, Ordering::Relaxed);
            (memory, lag)
        };
        let ((outcome, _), (memory, lag)) = tokio::join!(archived.measure(&load), sample);
        let each = bytes_on_disk(&postgres, &archived).await / outcome.deliveries as f64;
        archived.clear().await;
        drop(postgres);
        let rate = outcome.rate;
        let without = before.midpoint(stand("").await.once(&lasting(seconds / 10)).await.0.rate);
        let result = format!("{:.2}: {rate:.0}/s against {without:.0}; {lag:.1} s behind at most", rate / without);
        self.judge(
            &format!("Rate with an archive against without, over {seconds} s"),
            result,
            "at least 0.70",
            rate >= 0.7 * without,
        );
        // Ids are remembered for ten to twelve minutes, so theirs grows for that long.
        let whole = Vec::from_iter(memory.iter().map(|(all, _)| *all));
        let without_ids = Vec::from_iter(memory.iter().map(|(all, ids)| all - ids));
        for (measure, samples) in
            [("Redis's memory meanwhile", whole), ("The same, without remembered ids", without_ids)]
        {
            let fifths = samples.chunks(samples.len().div_ceil(5));
            let means: Vec<_> = fifths.map(|fifth| fifth.iter().sum::<f64>() / fifth.len() as f64).collect();
            self.judge(measure, format!("{means:.0?} MB by fifths"), "level", means[means.len() - 1] <= means[1] * 1.1);
        }
        self.judge("Bytes on disk for a delivered 1 KB event", format!("{each:.0}"), "at most 1,100", each <= 1100.0);
    }

    pub async fn backlog(&mut self) {
        let postgres = OwnPostgres::start(TUNING);
        let load = Load::of(self.args.backlog);
        let usual = Stand::usual(&load).await.once(&Load::of(120_000)).await.0.rate;
        let url = postgres.setup.url();
        let stand = Stand::tallyhook(&load, json!({}), instant(), &[("archive_url", &url)]).await;
        stand.redis.ask("CONFIG SET maxmemory 1gb");
        let mut subs = Vec::new();
        for tenant in 0..load.tenants {
            subs.extend(stand.rig.api.subscriptions(&format!("tenant-{tenant}")).await);
            subs[subs.len() - 1].act("pause").await;
        }
        let events = Events::new(&load);
        let tenth = load.events / 10;
        park(&stand, 0..tenth, |range| events.outgoing(range)).await;
        let early = (page_time(&subs, tenth / load.tenants).await, stand.rig.metric("deliveries_parked").await);
        park(&stand, tenth..load.events, |range| events.outgoing(range)).await;
        let late = (page_time(&subs, load.events / load.tenants).await, stand.rig.metric("deliveries_parked").await);
        let parked_bytes = bytes_on_disk(&postgres, &stand).await / late.1;

        let began = Instant::now();
        for sub in &subs {
            sub.act("resume").await;
        }
        for share in 1..=50 {
            tallyhook_tests::until("the backlog", async || stand.receiver.count() >= load.events * share / 50).await;
        }
        let rate = load.events as f64 / began.elapsed().as_secs_f64();
        assert_eq!(stand.receiver.arrivals.lock().unwrap().checksum, events.checksum(), "the run is void");
        stand.rig.metric_reaches("archive_lag_seconds", 0.0).await;
        let drained_bytes = bytes_on_disk(&postgres, &stand).await / load.events as f64;
        stand.clear().await;

        let measure = format!("A backlog of {} drains, through a 1 GB Redis", load.events);
        let result = format!("{:.2} of the usual rate: {rate:.0}/s against {usual:.0}", rate / usual);
        self.judge(&measure, result, "at least 0.80", rate >= 0.8 * usual);
        self.judge(
            "Bytes on disk for a parked 1 KB event",
            format!("{parked_bytes:.0}"),
            "at most 1,100",
            parked_bytes <= 1100.0,
        );
        self.judge(
            "The same once it is delivered too",
            format!("{drained_bytes:.0}"),
            "at most 1,100",
            drained_bytes <= 1100.0,
        );
        self.judge(
            &format!("A page of the feed, with {:.0} parked", late.1),
            format!("{:.1} ms", late.0),
            "under 25 ms",
            late.0 < 25.0,
        );
        let result = format!("{:.2} times: {:.1} ms then", late.0 / early.0, early.0);
        self.judge(
            &format!("That against the same with {:.0} parked", early.1),
            result,
            "at most 2",
            late.0 <= 2.0 * early.0,
        );
    }
}
