//! Steady load, with an account of every event that was confirmed or committed, and every request that arrived.

mod books;
mod follower;
mod inlet;

pub use inlet::Inlet;

use crate::{Api, Reply, Rig, Sink, Sub, until};
use books::{Books, Feed, KINDS, TENANTS, is_ordered};
use follower::Follower;
use serde_json::json;
use std::{
    sync::{Arc, Mutex, OnceLock},
    time::{Duration, Instant},
};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const PUBLISH_EVERY: Duration = Duration::from_millis(50);

async fn read_feed(sub: &Sub) -> Feed {
    let mut feed = Feed::default();
    let mut position = 0;
    let number = |value: &serde_json::Value| value.as_u64().unwrap();
    loop {
        let path = format!("/events?limit=1000&after={position}");
        // Connections to a server that has just come back may still be being made.
        let page = crate::eventually("the feed", async || Some(sub.get(&path).await).filter(|page| page.status != 503))
            .await
            .json;
        if let Some(reason) = page["reason"].as_str() {
            let runs = if reason == "redis_lost" { &mut feed.holes } else { &mut feed.expired };
            runs.push(position + 1..=number(&page["oldest"]) - 1);
            position = number(&page["oldest"]) - 1;
            continue;
        }
        let Some(events) = page["data"].as_array().filter(|events| !events.is_empty()) else { return feed };
        feed.events.extend(events.iter().map(|event| (number(&event["increment_id"]), number(&event["data"]["n"]))));
        position = number(&events[events.len() - 1]["increment_id"]);
    }
}

#[derive(Debug)]
pub struct Audit {
    pub events: u64,
    pub deliveries: u64,
    /// Requests that came again after they had been answered with success.
    pub repeats: u64,
    /// That followers were told of.
    pub holes: usize,
    pub violations: Vec<String>,
}

impl Audit {
    pub fn add(&mut self, other: Self) {
        self.events += other.events;
        self.deliveries += other.deliveries;
        self.repeats += other.repeats;
        self.holes += other.holes;
        self.violations.extend(other.violations);
    }
}

pub struct Ledger {
    books: Arc<Mutex<Books>>,
    api: Api,
    subs: Vec<Sub>,
    stop: CancellationToken,
    publishing: JoinHandle<()>,
    checks_feeds: bool,
    allows_expiry: bool,
    /// By subscription, if there are any.
    followers: Arc<OnceLock<Vec<Follower>>>,
    _sink: Sink,
}

impl Ledger {
    /// Subscribes, and publishes about `rate` events a second until it is closed.
    pub async fn open(rig: &Rig, mut inlet: Inlet, rate: u64) -> Self {
        let books: Arc<Mutex<Books>> = Arc::default();
        let receiving = books.clone();
        let confirming = books.clone();
        let stop = CancellationToken::new();
        let followers: Arc<OnceLock<Vec<Follower>>> = Arc::default();
        let following = followers.clone();
        let sink = Sink::new(move |hit| {
            let is_taken = receiving.lock().unwrap().receive(hit);
            if let Some(followers) = following.get().filter(|_| is_taken) {
                followers[hit.path[1..].parse::<usize>().unwrap()].take(hit);
            }
            Reply::ok_or(is_taken, 500).after(5)
        });
        let sink = sink.forgetful();
        let mut subs = Vec::new();
        for sub in 0..TENANTS * KINDS {
            let settings = json!({
                "url": sink.url(&format!("/{sub}")), "topics": [if is_ordered(sub) { "rare" } else { "*" }],
                "ordered": is_ordered(sub), "timeout": tallyhook_core::Span::from(REQUEST_TIMEOUT), "retry": vec!["200ms"; 100],
            });
            subs.push(rig.api.subscribe(&format!("t{}", sub / KINDS), settings).await);
        }
        let stopped = stop.clone();
        let publishing = tokio::spawn(async move {
            let mut connections = Default::default();
            let mut next = 0;
            let mut pace = tokio::time::interval(PUBLISH_EVERY);
            pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            while stopped.run_until_cancelled(pace.tick()).await.is_some() {
                let events = next..next + rate * PUBLISH_EVERY.as_millis() as u64 / 1000;
                next = events.end;
                inlet.publish(&mut connections, events).await;
                confirming.lock().unwrap().confirmed = next;
            }
        });
        let api = rig.api.clone();
        let ledger = Self {
            books,
            api,
            subs,
            stop,
            publishing,
            checks_feeds: false,
            allows_expiry: false,
            followers,
            _sink: sink,
        };
        ledger.flows().await;
        ledger
    }

    /// Waits until every subscription has had an event that it had not had before, and tells how long that took.
    pub async fn flows(&self) -> Duration {
        let counts = || self.books.lock().unwrap().counts();
        let began = Instant::now();
        let before = counts();
        until("every subscription to get events", async || counts().iter().zip(&before).all(|(now, then)| now > then))
            .await;
        began.elapsed()
    }

    /// Waits until all that has been numbered so far is settled, so that no earlier fault can still repeat a request.
    async fn catches_up(&self) {
        for sub in &self.subs {
            let path = format!(
                "/deliveries?status=pending&limit=1&before={}",
                sub.read().await["increment_id"].as_u64().unwrap() + 1
            );
            until("a backlog to drain", async || sub.get(&path).await.json == json!({ "data": [], "next": null }))
                .await;
        }
    }

    /// Runs `work`, and counts the repeats that it caused. Meanwhile requests get all the time that they need,
    /// since one that timed out on a busy machine would rightly be repeated.
    pub async fn repeats_from(&self, work: impl Future<Output = ()>) -> u64 {
        self.set_timeout(Duration::from_secs(30)).await;
        let before = self.repeats();
        work.await;
        self.catches_up().await;
        let caused = self.repeats() - before;
        self.set_timeout(REQUEST_TIMEOUT).await;
        caused
    }

    /// Returns once no request is left under the timeout before.
    async fn set_timeout(&self, timeout: Duration) {
        for sub in &self.subs {
            sub.patch(json!({ "timeout": tallyhook_core::Span::from(timeout) })).await.expect(200);
        }
        self.catches_up().await;
    }

    fn repeats(&self) -> u64 {
        self.books.lock().unwrap().repeats
    }

    pub fn arrived(&self) -> u64 {
        self.books.lock().unwrap().arrived()
    }

    /// Has `close` also check that each feed has every number once, with its right payload.
    pub fn checking_feeds(self) -> Self {
        Self { checks_feeds: true, ..self }
    }

    /// The same, where history may be trimmed to make room.
    pub fn checking_what_feeds_have(self) -> Self {
        Self { allows_expiry: true, ..self.checking_feeds() }
    }

    /// Gives each subscription a receiver that keeps only a position, and must end with every event.
    pub fn with_followers(self) -> Self {
        self.followers.get_or_init(|| self.subs.iter().map(Follower::start).collect());
        self
    }

    /// Waits until the followers have all that is numbered so far. Returns how many holes they have stepped over.
    pub async fn holes(&self) -> usize {
        let mut holes = 0;
        for (sub, follower) in self.subs.iter().zip(self.followers.get().into_iter().flatten()) {
            let head = crate::eventually("its head", async || sub.get("").await.json["increment_id"].as_u64()).await;
            until("a follower", async || follower.seen().position >= head).await;
            holes += follower.seen().holes;
        }
        holes
    }

    /// The events and the deliveries that the product has counted. `None` from a release that has no usage.
    async fn usage(&self) -> Option<[u64; 2]> {
        if self.api.get("/v1/usage").await.status == 404 {
            return None;
        }
        let mut sums = [0, 0];
        for tenant in 0..TENANTS {
            let read =
                async || self.api.get(&format!("/v1/tenants/t{tenant}/usage")).await.json["data"].as_array().cloned();
            for day in crate::eventually("usage", read).await {
                sums[0] += day["events"].as_u64().unwrap();
                sums[1] += day["delivered"].as_u64().unwrap();
            }
        }
        Some(sums)
    }

    /// Stops the load, waits for the rest until nothing has changed for `quiet`, and checks the books.
    pub async fn close(mut self, quiet: Duration) -> Audit {
        self.stop.cancel();
        (&mut self.publishing).await.unwrap();
        let owed = self.books.lock().unwrap().owed();
        let mut progress = (Instant::now(), (0, 0));
        let (heads, unsettled) = loop {
            let states = futures_util::future::join_all(self.subs.iter().map(Sub::read)).await;
            let each = |name: &'static str| states.iter().map(move |state| state[name].as_u64().unwrap());
            let now = (self.books.lock().unwrap().arrived(), each("pending").chain(each("in_flight")).sum::<u64>());
            if now != progress.1 {
                progress = (Instant::now(), now);
            }
            if (now.0 >= owed && now.1 == 0) || progress.0.elapsed() > quiet {
                break (each("increment_id").collect::<Vec<_>>(), now.1);
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        };
        let mut feeds = Vec::new();
        for sub in self.subs.iter().filter(|_| self.checks_feeds) {
            feeds.push(read_feed(sub).await);
        }
        let holes = self.holes().await;
        let usage = self.usage().await;
        let mut books = self.books.lock().unwrap();
        // After a declared hole, an event may have been counted never or twice.
        let counted = [books.confirmed, books.arrived()];
        if usage.is_some_and(|usage| usage != counted) && feeds.iter().all(|feed| feed.holes.is_empty()) {
            books.violations.push(format!("usage has {usage:?} events and deliveries, and the ledger {counted:?}"));
        }
        for (sub, head) in (0..).zip(heads) {
            books.audit(sub, head, feeds.get(sub as usize).map_or(&[], |feed| &feed.holes));
        }
        for (sub, feed) in (0..).zip(feeds) {
            books.compare(sub, &feed);
            if !feed.expired.is_empty() && !self.allows_expiry {
                books.violations.push(format!("subscription {sub}: its feed lacks {:?}", feed.expired));
            }
            if !feed.holes.is_empty() && self.followers.get().is_none() {
                books.violations.push(format!("subscription {sub}: it skipped {:?}", feed.holes));
            }
        }
        for (sub, follower) in (0..).zip(self.followers.get().into_iter().flatten()) {
            let lacking = books.lacking(sub, &follower.seen().events);
            books
                .violations
                .extend((lacking > 0).then(|| format!("subscription {sub}: its follower missed {lacking} events")));
        }
        books.violations.extend((unsettled > 0).then(|| format!("{unsettled} deliveries are left pending or leased")));
        Audit {
            events: books.confirmed,
            deliveries: books.arrived(),
            repeats: books.repeats,
            holes,
            violations: books.violations.clone(),
        }
    }

    /// Closes the books, and fails on any violation.
    pub async fn balances(self) -> Audit {
        let audit = self.close(crate::PATIENCE / 2).await;
        assert!(audit.violations.is_empty() && audit.deliveries > 0, "{audit:#?}");
        audit
    }
}
