//! Takes the messages of one connection to Redis. Each tenant has a lane, and each turn gives every lane its share of
//! one round of scripts. Whatever may take long runs in a task of its own, so that it holds up no other lane.

use crate::{
    Meters, Producer,
    lane::{Lane, Pending},
    rejecter::Rejecter,
    room::Room,
    router::{Matches, Router},
    unacked::{Serial, Unacked},
};
use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};
use tallyhook_broker::{Inbox, Message};
use tallyhook_core::{
    Event, TenantId,
    event::{Cause, Rejection},
    health::Part,
};
use tallyhook_store::{Admission, Error, Offer, Store};
use tokio::task::JoinSet;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// About what Redis needs for an event beyond its payload, and for each of its deliveries.
const EVENT_BYTES: usize = 350;
const DELIVERY_BYTES: usize = 150;

const MIXED_PRIORITIES: &str = "messages in an events queue have different priorities. From RabbitMQ 4.0 the higher leave \
    it first, and so are numbered first. Give them all the same priority, or none";

/// What a task has finished.
pub(crate) enum Finished {
    Matching(TenantId, Result<Matches, Error>),
    /// Whether the rejected queue took copies of these.
    Rejecting(Vec<Serial>, bool),
    Probing(u16, Result<(), Error>),
}

/// Why some events are waiting.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Wait {
    #[error(
        "intake has stopped: Redis's memory budget is full of pending deliveries, or of history that the archive has \
         yet to copy. Events wait in RabbitMQ until there is room"
    )]
    Memory,
    #[error(
        "intake has stopped: a backlog is at its cap, and TALLYHOOK_ON_OVERFLOW is `stop`. Events wait in RabbitMQ"
    )]
    Cap,
    #[error(transparent)]
    Store(Error),
}

pub(crate) struct Numbering {
    producer: Producer,
    meters: Meters,
    router: Router,
    room: Room,
    rejecter: Rejecter,
    /// A connection of its own, so that a partition that hangs is never waited for on the usual one.
    prober: Store,
    newest: Serial,
    /// That of the first message.
    priority: Option<u8>,
    priorities: Part,
    pub unacked: Unacked,
    lanes: HashMap<TenantId, (u16, Lane)>,
    /// Messages to reject, and whether a task is rejecting others.
    bad: BTreeMap<Serial, Rejection>,
    rejecting: bool,
    /// Partitions that have failed, and whether each is being left alone until a probe finds it well.
    failed: BTreeMap<u16, (Error, bool)>,
    pub tasks: JoinSet<Finished>,
    /// When Redis last took anything, or there was nothing that it had refused.
    pub last_progress: Instant,
}

fn weight(offers: &[Offer<'_>]) -> usize {
    offers.iter().map(|offer| offer.event.payload.len() + EVENT_BYTES + offer.sids.len() * DELIVERY_BYTES).sum()
}

impl Numbering {
    pub fn new(producer: Producer, meters: Meters) -> Self {
        Self {
            router: Router::new(producer.store.clone()),
            room: Room::new(meters.trimmed.clone()),
            rejecter: Rejecter::new(producer.clone(), meters.clone()),
            prober: producer.store.apart(),
            producer,
            meters,
            newest: 0,
            priority: None,
            priorities: Part::new("priorities"),
            unacked: Unacked::default(),
            lanes: HashMap::new(),
            bad: BTreeMap::new(),
            rejecting: false,
            failed: BTreeMap::new(),
            tasks: JoinSet::new(),
            last_progress: Instant::now(),
        }
    }

    pub fn add(&mut self, message: Message) {
        self.newest += 1;
        let serial = self.newest;
        if *self.priority.get_or_insert(message.priority()) != message.priority() {
            self.priorities.warn(MIXED_PRIORITIES);
        }
        match message.owner() {
            Ok(tenant) => self.lane_of(tenant).push(serial),
            Err(rejection) => drop(self.bad.insert(serial, rejection)),
        }
        self.unacked.add(serial, Arc::new(message));
    }

    fn lane_of(&mut self, tenant: TenantId) -> &mut Lane {
        let new = |tenant: &TenantId| (self.producer.store.partition_of(tenant), Lane::default());
        &mut self.lanes.entry(tenant).or_insert_with_key(new).1
    }

    pub async fn finish(&mut self, finished: Finished, inbox: &Inbox) -> tallyhook_broker::Result<()> {
        match finished {
            Finished::Matching(tenant, outcome) => {
                let Some((partition, lane)) = self.lanes.get_mut(&tenant) else { return Ok(()) };
                let partition = *partition;
                (lane.matching, lane.stale) = (false, false);
                match outcome {
                    // It is not cached, since an alias may come to stand for another tenant.
                    Ok((table, _)) if let Some(owner) = table.alias_of.clone() => {
                        let serials = lane.take_through(table.read_after);
                        serials.into_iter().for_each(|serial| self.lane_of(owner.clone()).push(serial));
                    }
                    Ok((table, found)) => {
                        lane.set_matches(&table, found);
                        self.router.keep(tenant, table);
                    }
                    Err(error) => self.fail(partition, error),
                }
            }
            Finished::Rejecting(serials, copied) => {
                self.rejecting = false;
                for serial in serials {
                    if copied {
                        self.unacked.mark_stored(serial)
                    } else {
                        self.unacked.dead_letter(inbox, serial).await?
                    }
                }
            }
            Finished::Probing(partition, outcome) => {
                self.failed.entry(partition).and_modify(|(_, resting)| *resting = false);
                if outcome.is_ok() && self.lanes.values().all(|(other, _)| *other != partition) {
                    self.failed.remove(&partition);
                }
                outcome.unwrap_or_else(|error| self.fail(partition, error));
            }
        }
        Ok(())
    }

    /// Leaves a partition alone until it takes a write again.
    fn fail(&mut self, partition: u16, error: Error) {
        if error != Error::Full {
            self.router.forget_all();
        }
        if !self.is_resting(partition) {
            let (prober, is_full) = (self.prober.clone(), error == Error::Full);
            self.tasks.spawn(async move {
                tokio::time::sleep(RETRY_PAUSE).await;
                Finished::Probing(partition, if is_full { Ok(()) } else { prober.check_partition(partition).await })
            });
        }
        self.failed.insert(partition, (error, true));
    }

    fn is_resting(&self, partition: u16) -> bool {
        self.failed.get(&partition).is_some_and(|(_, resting)| *resting)
    }

    pub fn wait(&self) -> Option<Wait> {
        let errors = || self.failed.values().map(|(error, _)| error);
        let held = || self.lanes.values().filter_map(|(_, lane)| lane.stopped_by());
        if errors().any(|error| *error == Error::Full) || held().any(|why| why == Admission::Draining) {
            return Some(Wait::Memory);
        }
        held().next().map(|_| Wait::Cap).or_else(|| errors().next().cloned().map(Wait::Store))
    }

    /// When the first lane that is held back may try again.
    pub fn next_retry(&self) -> Option<Instant> {
        self.lanes.values().filter_map(|(_, lane)| lane.resting_until()).min()
    }

    /// Takes every lane as far as it goes without waiting. False if there was nothing to offer Redis.
    pub async fn turn(&mut self) -> bool {
        self.read();
        self.start_matching();
        let offered = self.offer().await;
        self.start_rejecting();
        self.lanes.retain(|_, (_, lane)| !lane.is_empty());
        if self.failed.is_empty() {
            self.last_progress = Instant::now();
        }
        offered
    }

    fn read(&mut self) {
        for (tenant, (_, lane)) in &mut self.lanes {
            while let Some(serial) = lane.next_unread() {
                let Some(message) = self.unacked.get(serial) else { continue };
                // Its header may have named an alias.
                let event = message
                    .event(self.producer.config.max_payload)
                    .map(|event| Event { tenant: tenant.clone(), ..event });
                match event.and_then(tallyhook_dialects::expand) {
                    Ok(events) if events.is_empty() => self.unacked.mark_stored(serial),
                    Ok(events) => lane.add_events(serial, message.id().is_some(), events),
                    Err(rejection) => drop(self.bad.insert(serial, rejection)),
                }
            }
        }
    }

    fn start_matching(&mut self) {
        for (tenant, (partition, lane)) in &mut self.lanes {
            if lane.matching || lane.unmatched().next().is_none() {
                continue;
            }
            if let Some(table) = self.router.cached(tenant).filter(|table| table.is_quick() && !lane.stale) {
                lane.set_matches(table, lane.unmatched().map(|event| table.matches(event)).collect());
            } else if !lane.has_matches() && self.failed.get(partition).is_none_or(|(_, resting)| !resting) {
                lane.matching = true;
                let (tenant, events) = (tenant.clone(), lane.unmatched().cloned().collect());
                let matches = self.router.match_apart(tenant.clone(), lane.stale, self.newest, events);
                self.tasks.spawn(async move { Finished::Matching(tenant, matches.await) });
            }
        }
    }

    fn start_rejecting(&mut self) {
        if self.rejecting || self.bad.is_empty() {
            return;
        }
        // One that Redis refused may have more events on their way.
        let in_lane = |serial: &Serial| self.lanes.values().any(|(_, lane)| lane.is_working_on(*serial));
        let ready = self.bad.extract_if(.., |serial, rejection| !rejection.cause.is_from_store() || !in_lane(serial));
        let (serials, bad): (Vec<_>, Vec<_>) =
            ready.filter_map(|(serial, why)| Some((serial, (self.unacked.get(serial)?.clone(), why)))).unzip();
        if !bad.is_empty() {
            self.rejecting = true;
            let copied = self.rejecter.clone().copy(bad);
            self.tasks.spawn(async move { Finished::Rejecting(serials, copied.await) });
        }
    }

    /// Offers Redis each lane's share, the lightest first.
    async fn offer(&mut self) -> bool {
        let reachable: Vec<_> = (0..self.producer.store.partitions()).filter(|p| !self.is_resting(*p)).collect();
        let may_go =
            |(p, lane): &&(u16, Lane)| lane.has_matches() && lane.resting_until().is_none() && !self.is_resting(*p);
        let mut plans: Vec<_> =
            self.lanes.values().filter(may_go).map(|(p, lane)| (*p, lane, lane.offers(usize::MAX))).collect();
        if plans.is_empty() {
            return false;
        }
        plans.sort_by_cached_key(|(.., offers)| weight(offers));
        // Half the prefetch, so that RabbitMQ sends the next messages while these are stored.
        let (mut events_left, mut bytes) = (usize::from(self.producer.config.prefetch).div_ceil(2), 0);
        let mut offers = Vec::new();
        for (lanes_left, (partition, lane, _)) in (1..=plans.len()).rev().zip(plans) {
            for offer in lane.offers((events_left / lanes_left).max(1)) {
                if !offers.is_empty() && bytes >= self.room.bytes_at_once() && !offer.joined {
                    break;
                }
                (events_left, bytes) = (events_left.saturating_sub(1), bytes + weight(std::slice::from_ref(&offer)));
                offers.push((partition, offer));
            }
        }

        let Producer { store, notifier, express, .. } = &self.producer;
        let refusals = self.room.refusals(store, &reachable, bytes).await;
        let refused = offers.extract_if(.., |(partition, _)| refusals.contains_key(partition)).map(|(p, _)| p);
        let mut failures: BTreeMap<_, _> =
            refused.collect::<Vec<_>>().into_iter().map(|p| (p, refusals[&p].clone())).collect();
        // The others hold up the next look too, if they are away.
        failures
            .extend(refusals.iter().filter(|(_, error)| **error != Error::Full).map(|(p, error)| (*p, error.clone())));
        let (partitions, offers): (Vec<_>, Vec<_>) = offers.into_iter().unzip();
        let accepted = store.accept_for(&offers, express.read().await.as_deref()).await;
        notifier.notify(&accepted.ready);
        self.meters.skipped.inc_by(accepted.skipped);

        let tenants: Vec<_> = offers.iter().map(|offer| offer.event.tenant.clone()).collect();
        let mut stopped = None;
        for ((partition, tenant), admission) in partitions.into_iter().zip(&tenants).zip(accepted.admissions) {
            match admission {
                // A lane's offers are together, and once one is left, so are the rest.
                _ if stopped == Some(tenant) => {}
                Ok(admission) => stopped = (!self.take_answer(partition, tenant, admission)).then_some(tenant),
                Err(error) => drop(failures.insert(partition, error)),
            }
        }
        failures.into_iter().for_each(|(partition, error)| self.fail(partition, error));
        true
    }

    /// True if that was the end of the event.
    fn take_answer(&mut self, partition: u16, tenant: &TenantId, admission: Admission) -> bool {
        self.failed.remove(&partition);
        self.last_progress = Instant::now();
        let ended = self.lanes.get_mut(tenant).and_then(|(_, lane)| lane.answer(admission));
        let Some((Pending { serial, event, is_last, .. }, admission)) = ended else { return false };
        match admission {
            Admission::Accepted => self.meters.accepted.inc(),
            Admission::Repeated => self.meters.repeated.inc(),
            Admission::Unmatched => self.meters.unmatched.inc(),
            Admission::IdReused => drop(
                self.bad.insert(serial, Cause::IdReused.because("was used for an event with another type or payload")),
            ),
            _ => drop(
                self.bad.insert(serial, Cause::Unreadable.because("matches a subscription that is damaged in Redis")),
            ),
        }
        let (tenant, traceparent) = (tenant.as_str(), event.traceparent.as_deref());
        tracing::debug!(tenant, event_id = event.id, r#type = event.kind, traceparent, "event taken in");
        if is_last && !self.bad.contains_key(&serial) {
            self.unacked.mark_stored(serial);
        }
        true
    }
}
