//! Steady load, with an account of every event that RabbitMQ confirmed and every request that arrived.

use crate::{
    Hit, Reply, Rig, Sink, Sub,
    amqp::{Amqp, Outgoing},
    until,
};
use serde_json::json;
use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

/// Each has two plain subscriptions, and an ordered one that takes every tenth of its events.
const TENANTS: u64 = 8;
const KINDS: u64 = 3;
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const PUBLISH_EVERY: Duration = Duration::from_millis(50);

fn is_ordered(sub: u64) -> bool {
    sub % KINDS == 2
}

fn is_rare(event: u64) -> bool {
    (event / TENANTS).is_multiple_of(10)
}

fn wants(sub: u64, event: u64) -> bool {
    event % TENANTS == sub / KINDS && (!is_ordered(sub) || is_rare(event))
}

#[derive(Default)]
struct Account {
    /// The event that each number named.
    events: HashMap<u64, u64>,
    refused: HashSet<u64>,
    highest: u64,
}

#[derive(Default)]
struct Books {
    /// Events 0..confirmed have been.
    confirmed: u64,
    accounts: HashMap<u64, Account>,
    repeats: u64,
    violations: Vec<String>,
}

impl Books {
    /// Refuses about one request in a hundred once, so that retries are always under way.
    fn receive(&mut self, hit: &Hit) -> bool {
        let sub = hit.path[1..].parse().unwrap();
        let number = hit.number();
        let event = hit.json()["data"]["n"].as_u64().unwrap();
        let account = self.accounts.entry(sub).or_default();
        if event.is_multiple_of(97) && account.refused.insert(number) {
            return false;
        }
        match account.events.insert(number, event) {
            Some(same) if same == event => self.repeats += 1,
            Some(other) => {
                self.violations.push(format!("number {number} of subscription {sub} named events {other} and {event}"))
            }
            None if is_ordered(sub) && number != account.highest + 1 => {
                self.violations.push(format!("ordered subscription {sub} got {number} after {}", account.highest));
            }
            None => {}
        }
        account.highest = account.highest.max(number);
        true
    }

    fn arrived(&self) -> u64 {
        self.accounts.values().map(|account| account.events.len() as u64).sum()
    }

    fn owed(&self) -> u64 {
        2 * self.confirmed + (0..self.confirmed).filter(|event| is_rare(*event)).count() as u64
    }

    fn compare(&mut self, sub: u64, feed: &[(u64, u64)]) {
        let mut sent = Vec::from_iter(self.accounts[&sub].events.iter().map(|(number, event)| (*number, *event)));
        sent.sort_unstable();
        if sent != feed {
            let same = sent.iter().zip(feed).take_while(|(a, b)| a == b).count();
            self.violations
                .push(format!("subscription {sub}: its feed has only the first {same} of {} right", sent.len()));
        }
    }

    /// `heads` are the last numbers that Tallyhook says it gave.
    fn audit(&mut self, heads: &[u64]) {
        for (sub, head) in (0..).zip(heads) {
            let account = self.accounts.entry(sub).or_default();
            let got: HashSet<_> = account.events.values().copied().collect();
            let counts = [
                (
                    (0..self.confirmed).filter(|event| wants(sub, *event) && !got.contains(event)).count(),
                    "confirmed events were lost",
                ),
                (
                    (1..=account.highest.max(*head)).filter(|number| !account.events.contains_key(number)).count(),
                    "numbers are holes",
                ),
                (account.events.len() - got.len(), "events took a second number"),
                (got.iter().filter(|event| !wants(sub, **event)).count(), "events were not its own"),
            ];
            let found = counts.into_iter().filter(|(count, _)| *count > 0);
            self.violations.extend(found.map(|(count, what)| format!("subscription {sub}: {count} {what}")));
        }
    }
}

/// Each number with the event that it names, from the start to the first hole.
async fn read_feed(sub: &Sub) -> Vec<(u64, u64)> {
    let mut all = Vec::new();
    loop {
        let path = format!("/events?limit=1000&after={}", all.len());
        // Connections to a server that has just come back may still be being made.
        let page = crate::eventually("the feed", async || Some(sub.get(&path).await).filter(|page| page.status != 503))
            .await
            .json;
        let Some(events) = page["data"].as_array().filter(|events| !events.is_empty()) else { return all };
        let number = |value: &serde_json::Value| value.as_u64().unwrap();
        all.extend(events.iter().map(|event| (number(&event["increment_id"]), number(&event["data"]["n"]))));
    }
}

#[derive(Debug)]
pub struct Audit {
    pub events: u64,
    pub deliveries: u64,
    /// Requests that came again after they had been answered with success.
    pub repeats: u64,
    pub violations: Vec<String>,
}

pub struct Ledger {
    books: Arc<Mutex<Books>>,
    subs: Vec<Sub>,
    stop: CancellationToken,
    publishing: JoinHandle<()>,
    checks_feeds: bool,
    _sink: Sink,
}

/// Where the load goes in.
pub struct Inlet {
    /// Tried in turn.
    pub urls: Vec<String>,
    /// Each tenant keeps to one of these.
    pub exchanges: Vec<String>,
}

impl Inlet {
    pub fn of(rig: &Rig) -> Self {
        Self { urls: vec![rig.amqp_url.clone()], exchanges: vec![format!("{}.events", rig.namespace)] }
    }

    /// As a careful application would: again, with the same ids, until all are confirmed.
    async fn publish(&mut self, connection: &mut Option<Amqp>, events: std::ops::Range<u64>) {
        let outgoing = |n: u64| {
            let payload = format!(r#"{{"n":{n},"text":"{}"}}"#, "load ".repeat(30));
            Outgoing::new(if is_rare(n) { "rare" } else { "usual" }, payload)
                .tenant(&format!("t{}", n % TENANTS))
                .id(&n.to_string())
        };
        loop {
            let attempt = async {
                let mut amqp = match connection.take() {
                    Some(amqp) => amqp,
                    None => Amqp::connect(&self.urls[0], "").await.ok()?,
                };
                for (index, exchange) in self.exchanges.iter().enumerate() {
                    let its_own = events.clone().filter(|n| (n % TENANTS) as usize % self.exchanges.len() == index);
                    amqp.exchange.clone_from(exchange);
                    amqp.try_publish(&its_own.map(outgoing).collect::<Vec<_>>()).await.ok().filter(|all| *all)?;
                }
                Some(amqp)
            };
            if let Ok(Some(amqp)) = tokio::time::timeout(Duration::from_secs(5), attempt).await {
                *connection = Some(amqp);
                return;
            }
            self.urls.rotate_left(1);
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }
}

impl Ledger {
    /// Subscribes, and publishes about `rate` events a second until it is closed.
    pub async fn open(rig: &Rig, mut inlet: Inlet, rate: u64) -> Self {
        let books: Arc<Mutex<Books>> = Arc::default();
        let receiving = books.clone();
        let confirming = books.clone();
        let stop = CancellationToken::new();
        let sink = Sink::new(move |hit| Reply::ok_or(receiving.lock().unwrap().receive(hit), 500).after(5)).forgetful();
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
            let mut connection = None;
            let mut next = 0;
            let mut pace = tokio::time::interval(PUBLISH_EVERY);
            pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            while stopped.run_until_cancelled(pace.tick()).await.is_some() {
                let events = next..next + rate * PUBLISH_EVERY.as_millis() as u64 / 1000;
                next = events.end;
                inlet.publish(&mut connection, events).await;
                confirming.lock().unwrap().confirmed = next;
            }
        });
        let ledger = Self { books, subs, stop, publishing, checks_feeds: false, _sink: sink };
        ledger.flows().await;
        ledger
    }

    /// Waits until every subscription has had an event that it had not had before, and tells how long that took.
    pub async fn flows(&self) -> Duration {
        let counts = || {
            let books = self.books.lock().unwrap();
            (0..TENANTS * KINDS)
                .map(|sub| books.accounts.get(&sub).map_or(0, |account| account.events.len()))
                .collect::<Vec<_>>()
        };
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

    /// Stops the load, waits for the rest until nothing has changed for `quiet`, and checks the books.
    pub async fn close(self, quiet: Duration) -> Audit {
        self.stop.cancel();
        self.publishing.await.unwrap();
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
        let mut books = self.books.lock().unwrap();
        books.audit(&heads);
        (0..).zip(feeds).for_each(|(sub, feed)| books.compare(sub, &feed));
        books.violations.extend((unsettled > 0).then(|| format!("{unsettled} deliveries are left pending or leased")));
        Audit {
            events: books.confirmed,
            deliveries: books.arrived(),
            repeats: books.repeats,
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
