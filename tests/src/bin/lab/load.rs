//! The benchmark's load: persistent, confirmed events with ids, timed from publishing to arrival.

use crate::receiver::{Receiver, STAMP, clock};
use futures_util::{StreamExt, stream};
use rand::{RngExt, SeedableRng, distr::Alphanumeric, rngs::StdRng};
use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};
use tallyhook_core::ids;
use tallyhook_tests::{Rig, amqp::Outgoing, outbox::Row, until};

/// The publisher keeps at most this many events ahead of the receiver, so that a long run is a steady one.
const MOST_AHEAD: u64 = 20_000;
const CONFIRM_TOGETHER: u64 = 250;
const IN_A_BATCH: u64 = 100;

#[derive(Clone)]
pub struct Load {
    pub events: u64,
    /// Stop sooner, after this long.
    pub limit: Duration,
    pub tenants: u64,
    /// Events are of the types `t0`, `t1` and so on.
    pub types: u64,
    /// How many requests each event makes.
    pub copies: u64,
    pub bytes: usize,
    /// Events a second; as many as possible without it.
    pub pace: Option<u64>,
    pub route: Route,
    /// The publisher waits while this is set.
    pub paused: Arc<AtomicBool>,
}

/// How events come in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Amqp,
    Http,
    Batch,
    Svix,
    Outbox,
}

impl Load {
    pub fn of(events: u64) -> Self {
        Self {
            events,
            limit: Duration::MAX,
            tenants: 100,
            types: 1,
            copies: 1,
            bytes: 1024,
            pace: None,
            route: Route::Amqp,
            paused: Arc::default(),
        }
    }
}

pub struct Outcome {
    pub deliveries: u64,
    pub rate: f64,
    /// Between the arrival of the first fifth and that of the last.
    pub steady_rate: f64,
    /// In milliseconds.
    pub p50: f64,
    pub p99: f64,
}

/// The rest of a JSON object of `bytes` in all: order lines, with the mix of repeated keys and random
/// values that real payloads have.
fn filling(rng: &mut StdRng, bytes: usize) -> String {
    let mut text = String::from(r#"","lines":["#);
    let room = bytes - r#"{"updatedid":""#.len() - STAMP.len() - 12;
    let word =
        |rng: &mut StdRng, length| rng.sample_iter(Alphanumeric).take(length).map(char::from).collect::<String>();
    while text.len() + 150 < room {
        let id = word(rng, 24);
        let sku = word(rng, 10);
        let count = rng.random_range(1..20);
        let price = rng.random_range(100..99_999);
        text +=
            &format!(r#"{{"id":"li_{id}","sku":"{sku}","quantity":{count},"unit_price":{price},"currency":"EUR"}},"#);
    }
    text = format!(r#"{}],"note":""#, text.trim_end_matches(','));
    format!("{text}{}\"}}", word(rng, room - text.len() - 2))
}

pub struct Events {
    load: Load,
    fillings: Vec<String>,
    run: String,
    checksum: AtomicU64,
}

impl Events {
    pub fn new(load: &Load) -> Self {
        let mut rng = StdRng::seed_from_u64(1);
        let fillings = (0..997).map(|_| filling(&mut rng, load.bytes)).collect();
        Self { load: load.clone(), fillings, run: ids::random_text(12), checksum: AtomicU64::new(0) }
    }

    /// Its tenant, type, id and payload.
    fn nth(&self, n: u64) -> (String, String, String, String) {
        let now = clock();
        let Load { tenants, types, .. } = &self.load;
        self.checksum.fetch_add(now * self.load.copies, Ordering::Relaxed);
        let payload = format!(r#"{{"updatedid":"{STAMP}{now:012}{}"#, self.fillings[n as usize % self.fillings.len()]);
        (
            format!("tenant-{}", n % tenants),
            format!("t{}", n / tenants % types),
            format!("evt_{}{n:010}", self.run),
            payload,
        )
    }

    /// What the receiver should come to.
    pub fn checksum(&self) -> u64 {
        self.checksum.load(Ordering::Relaxed)
    }

    /// A path and a body. A batch is all for one tenant.
    fn request(&self, range: Range<u64>) -> (String, String) {
        let tenant = format!("tenant-{}", range.start / (range.end - range.start) % self.load.tenants);
        let native = |(_, kind, id, payload): (String, String, String, String)| {
            format!(r#"{{"type":"{kind}","id":"{id}","data":{payload}}}"#)
        };
        match self.load.route {
            Route::Batch => {
                let all: Vec<_> = range.map(|n| native(self.nth(n))).collect();
                (format!("/v1/tenants/{tenant}/events/batch"), format!(r#"{{"events":[{}]}}"#, all.join(",")))
            }
            Route::Svix => {
                let (_, kind, id, payload) = self.nth(range.start);
                (
                    format!("/compat/svix/api/v1/app/{tenant}/msg?with_content=false"),
                    format!(r#"{{"eventType":"{kind}","eventId":"{id}","payload":{payload}}}"#),
                )
            }
            _ => (format!("/v1/tenants/{tenant}/events"), native(self.nth(range.start))),
        }
    }

    fn rows(&self, range: Range<u64>) -> Vec<Row> {
        range.map(|n| self.nth(n)).map(|(tenant, kind, key, payload)| Row { tenant, kind, key, payload }).collect()
    }

    pub fn outgoing(&self, range: Range<u64>) -> Vec<Outgoing> {
        range
            .map(|n| self.nth(n))
            .map(|(tenant, kind, id, payload)| Outgoing::new(&kind, payload).tenant(&tenant).id(&id))
            .collect()
    }
}

/// Publishes the load, and waits for all of it. A run whose counts do not balance is void.
pub async fn run(rig: &Rig, receiver: &Receiver, load: &Load) -> Outcome {
    std::mem::take(&mut *receiver.arrivals.lock().unwrap());
    let events = &Events::new(load);
    let amqp = &rig.amqp().await;
    let http = &reqwest::Client::builder().no_proxy().build().unwrap();
    let application = &match &rig.outbox {
        Some(outbox) if load.route == Route::Outbox => Some(outbox.connect().await),
        _ => None,
    };
    let (step, at_once) = match load.route {
        Route::Amqp | Route::Outbox if load.pace.is_none() => (CONFIRM_TOGETHER, 4),
        Route::Batch => (IN_A_BATCH, 10),
        _ => (1, 128),
    };
    let began = clock();
    let start = tokio::time::Instant::now();
    let published = &AtomicU64::new(0);
    let firsts = stream::iter((0..load.events).step_by(step as usize).take_while(|_| start.elapsed() < load.limit));
    let paced = firsts.then(async |first| {
        if let Some(pace) = load.pace {
            tokio::time::sleep_until(start + Duration::from_secs(first) / pace as u32).await;
        }
        while first > receiver.count() / load.copies + MOST_AHEAD || load.paused.load(Ordering::Relaxed) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        first..load.events.min(first + step)
    });
    let publish = async |range: Range<u64>| {
        published.fetch_add(range.end - range.start, Ordering::Relaxed);
        if load.route == Route::Amqp {
            return amqp.publish(events.outgoing(range)).await;
        }
        if let Some(application) = application {
            return application.insert(&events.rows(range)).await.unwrap();
        }
        // As Svix's SDKs put one on every request.
        let key = (load.route == Route::Svix).then(|| format!("auto_{}", range.start));
        let (path, body) = events.request(range);
        let request = http.post(format!("{}{path}", rig.api.base)).bearer_auth(tallyhook_tests::rig::ADMIN_TOKEN);
        let answer = key
            .into_iter()
            .fold(request, |request, key| request.header("idempotency-key", key))
            .body(body)
            .send()
            .await
            .unwrap();
        assert_eq!((answer.status().as_u16(), answer.bytes().await.is_ok()), (202, true));
    };
    paced.for_each_concurrent(at_once, publish).await;
    let owed = published.load(Ordering::Relaxed) * load.copies;
    until("the load to arrive", async || receiver.count() >= owed).await;
    tokio::time::sleep(Duration::from_millis(200)).await;

    let mut arrivals = receiver.arrivals.lock().unwrap();
    let balances = (arrivals.times.len() as u64, arrivals.checksum) == (owed, events.checksum());
    assert!(balances, "the run is void: {} arrived of {owed}", arrivals.times.len());
    let count = owed as usize;
    let times = &mut arrivals.times;
    let rate = |deliveries: usize, from: u64, to: u64| deliveries as f64 * 1e6 / (to - from) as f64;
    let whole = rate(count, began, times[count - 1].0);
    let steady_rate = rate(count * 3 / 5, times[count / 5].0, times[count * 4 / 5].0);
    let [p50, p99] = [50, 99].map(|rank| {
        f64::from(times.select_nth_unstable_by_key(count * rank / 100, |(_, latency)| *latency).1.1) / 1000.0
    });
    Outcome { deliveries: owed, rate: whole, steady_rate, p50, p99 }
}
