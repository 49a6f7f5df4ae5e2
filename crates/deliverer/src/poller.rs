//! The deliverer's loop. Each poll hands Redis all the outcomes that have come in and takes as much new
//! work as there is room for, so batches form by themselves under load and nothing waits for one.

use crate::{
    fairness::Supply,
    launcher::{Finished, Launcher, MOST_REQUESTS},
    sharing::Sharing,
};
use prometheus::Gauge;
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};
use tallyhook_broker::{Notifier, Wakeups};
use tallyhook_core::health::Part;
use tallyhook_store::{Claim, Disposition, Express, Outcome, Poll, SUBSCRIPTIONS_AT_ONCE, Store};
use tokio::{sync::mpsc, time::Instant};
use tokio_util::sync::CancellationToken;

/// Bounds on one script, so that it holds Redis only briefly.
const REQUESTS_AT_ONCE: usize = 64;
const MOST_SETTLED: usize = 500;
const MOST_BYTES: usize = 2 << 20;
/// Every partition gets a look this often, so that deliveries go on while RabbitMQ is away.
const SWEEP_EVERY: Duration = Duration::from_secs(5);
/// How long a success that nothing waits for may wait to be reported. Each report is a disk sync, for which Redis
/// stops, and so delays new events.
const LINGER: Duration = Duration::from_millis(100);
const REST: Duration = Duration::from_millis(500);
/// How long a deliverer that is stopping goes on trying to report. Its leases then expire instead.
const REPORT_FOR: Duration = Duration::from_secs(10);

pub(crate) struct Poller {
    launcher: Launcher,
    store: Store,
    wakeups: Wakeups,
    notifier: Notifier,
    finished: mpsc::UnboundedReceiver<Finished>,
    /// By partition.
    unreported: BTreeMap<u16, Vec<Outcome>>,
    /// When they are to be reported, if no poll comes sooner.
    report_by: Option<Instant>,
    /// Partitions that may have work.
    wanted: BTreeSet<u16>,
    /// Partitions that failed, and when each is tried again, so that the others go on at full speed.
    resting: BTreeMap<u16, Instant>,
    sharing: Sharing,
    /// Moves on with each poll, so that no partition is always served first.
    rotation: usize,
    gauge: Gauge,
    health: Part,
}

impl Poller {
    pub fn new(
        (launcher, finished): (Launcher, mpsc::UnboundedReceiver<Finished>),
        store: Store,
        wakeups: Wakeups,
        notifier: Notifier,
        gauge: Gauge,
    ) -> Self {
        Self {
            launcher,
            store,
            wakeups,
            notifier,
            finished,
            unreported: BTreeMap::new(),
            report_by: None,
            wanted: BTreeSet::new(),
            resting: BTreeMap::new(),
            sharing: Sharing::new(),
            rotation: 0,
            gauge,
            health: Part::new("deliverer"),
        }
    }

    pub async fn run(mut self, express: Express, stop: CancellationToken) {
        *express.write().await = Some(Box::new(self.launcher.clone()));
        let mut next_sweep = Instant::now();
        let mut changes = self.store.watch_changes();
        while !stop.is_cancelled() {
            self.gather();
            if Instant::now() >= next_sweep {
                next_sweep = Instant::now() + SWEEP_EVERY;
                if changes.any().await {
                    self.wanted.extend(0..self.store.partitions());
                }
            }
            let room = self.room();
            self.wakeups.set_full(room == 0);
            if self.report_by.is_some_and(|time| time <= Instant::now()) || (room > 0 && !self.wanted.is_empty()) {
                self.poll(room).await;
                continue;
            }
            let wake = [self.report_by, self.sharing.deadline(), self.resting.values().min().copied()]
                .into_iter()
                .flatten()
                .fold(next_sweep, Instant::min);
            tokio::select! {
                Some(finished) = self.finished.recv() => self.note(finished),
                () = self.wakeups.wait() => {}
                () = tokio::time::sleep_until(wake) => {}
                () = stop.cancelled() => {}
            }
        }
        *express.write().await = None;
        self.drain().await;
    }

    async fn drain(&mut self) {
        self.wakeups.set_full(true);
        let mut give_up = Instant::now() + REPORT_FOR;
        while self.launcher.in_flight() > 0 || !self.unreported.is_empty() {
            if self.unreported.is_empty()
                && let Some(finished) = self.finished.recv().await
            {
                self.note(finished);
            }
            self.gather();
            self.poll(0).await;
            if self.unreported.keys().all(|partition| !self.resting.contains_key(partition)) {
                give_up = Instant::now() + REPORT_FOR;
            } else if self.launcher.in_flight() == 0 && Instant::now() > give_up {
                tracing::warn!("stopping with outcomes that Redis has not taken; those requests will repeat");
                break;
            } else {
                tokio::time::sleep(REST / 10).await;
            }
        }
        self.wanted.append(&mut self.wakeups.take());
        self.notifier.notify_others(&Vec::from_iter(self.wanted.iter().copied()));
    }

    fn gather(&mut self) {
        while let Ok(finished) = self.finished.try_recv() {
            self.note(finished);
        }
        let woken = self.wakeups.take();
        self.wanted.extend(self.sharing.take_back(&woken));
        // The jobs queue may be older than the data, and name partitions that it does not have.
        self.wanted.extend(woken.range(..self.store.partitions()));
        let now = Instant::now();
        for (partition, _) in self.resting.iter().filter(|(_, until)| **until <= now) {
            self.wanted.insert(*partition);
            self.report_by = Some(now);
        }
        self.resting.retain(|_, until| *until > now);
        self.gauge.set(self.launcher.in_flight() as f64);
    }

    fn note(&mut self, finished: Finished) {
        self.launcher.release(&finished);
        let Finished { outcome, awaited, .. } = finished;
        let may_linger = !awaited && outcome.disposition == Disposition::Delivered;
        let due = Instant::now() + if may_linger { LINGER } else { Duration::ZERO };
        self.report_by = Some(self.report_by.map_or(due, |time| time.min(due)));
        self.unreported.entry(outcome.lease.partition).or_default().push(outcome);
    }

    fn room(&self) -> usize {
        self.launcher.slots().free
    }

    /// Shares `room` among the partitions that have outcomes or may have work.
    fn plan(&mut self, room: usize) -> Vec<Poll> {
        self.wanted.retain(|partition| !self.sharing.stands_back(*partition) && !self.resting.contains_key(partition));
        let mut partitions =
            Vec::from_iter(self.unreported.keys().copied().chain(self.wanted.iter().copied()).collect::<BTreeSet<_>>());
        partitions.retain(|partition| !self.resting.contains_key(partition));
        self.rotation += 1;
        let count = partitions.len().max(1);
        partitions.rotate_left(self.rotation % count);
        if self.wakeups.deliverers() > 1 {
            self.sharing.pick(self.unreported.keys().copied());
        }
        let mut room = room.min(MOST_REQUESTS);
        let poll = |partition| {
            let requests = if self.sharing.stands_back(partition) { 0 } else { REQUESTS_AT_ONCE.min(room) };
            let outcomes = self.take_outcomes(partition);
            room -= requests;
            (requests > 0 || !outcomes.is_empty()).then_some(Poll { partition, outcomes, requests, bytes: MOST_BYTES })
        };
        partitions.into_iter().filter_map(poll).collect()
    }

    fn take_outcomes(&mut self, partition: u16) -> Vec<Outcome> {
        let mut rest = self.unreported.remove(&partition).unwrap_or_default();
        let mut subscriptions = BTreeSet::new();
        let mut requests = 0;
        let mut deliveries = 0;
        let fits = |outcome: &mut Outcome| {
            let sid = outcome.lease.sid();
            let has_turn = subscriptions.len() < SUBSCRIPTIONS_AT_ONCE || subscriptions.contains(&sid);
            if !has_turn || requests >= REQUESTS_AT_ONCE || deliveries >= MOST_SETTLED {
                return false;
            }
            subscriptions.insert(sid);
            requests += 1;
            deliveries += outcome.lease.deliveries;
            true
        };
        let taken = rest.extract_if(.., fits).collect();
        if !rest.is_empty() {
            self.unreported.insert(partition, rest);
        }
        taken
    }

    async fn poll(&mut self, room: usize) {
        let polls = self.plan(Supply { free: room, ..self.launcher.slots() }.on_offer());
        let claims = self.store.poll(&polls, self.launcher.rules()).await;
        for (mut poll, claim) in polls.into_iter().zip(claims) {
            match claim {
                Ok(claim) => self.start(poll.partition, claim),
                Err(error) => {
                    self.health.down(error);
                    self.resting.insert(poll.partition, Instant::now() + REST);
                    if !poll.outcomes.is_empty() {
                        self.unreported.entry(poll.partition).or_default().append(&mut poll.outcomes);
                    }
                }
            }
        }
        if self.resting.is_empty() {
            self.health.up();
        }
        self.report_by =
            self.unreported.keys().any(|partition| !self.resting.contains_key(partition)).then(Instant::now);
        if room > 0 && self.room() == 0 {
            self.notifier.notify_others(&Vec::from_iter(self.wanted.iter().copied()));
        }
    }

    fn start(&mut self, partition: u16, claim: Claim) {
        self.wanted.remove(&partition);
        if claim.more && self.sharing.stands_back(partition) {
            self.notifier.notify_others(&[partition]);
        } else if claim.more {
            self.wanted.insert(partition);
        }
        self.launcher.start(claim.tasks);
    }
}
