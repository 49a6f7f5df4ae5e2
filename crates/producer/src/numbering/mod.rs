//! Takes the messages of one connection to Redis. Each tenant has a lane, and each turn gives every lane its share of
//! one round of scripts. Whatever may take long runs in a task of its own, so that it holds up no other lane.

mod routing;
mod securing;

use crate::{
    Meters, Producer,
    fences::{Fences, Places},
    gathering::Gathering,
    holding::Holding,
    lane::Lane,
    lanes::{Lanes, Round},
    lookups::{Lookup, Lookups},
    outages::Outages,
    presence::Presences,
    rejecter::{Bad, Rejecter},
    room::Room,
    router::{Matches, Router},
    unacked::{Serial, Unacked},
    wait::Wait,
};
use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};
use tallyhook_broker::{Inbox, Message, WAITING_QUEUE};
use tallyhook_core::trace::TraceContext;
use tallyhook_core::{
    Event, TenantId, Timestamp,
    event::{Cause, Rejection},
    health::Part,
};
use tallyhook_store::{Admission, Error, Offer, Origin, REMEMBER_IDS, Session};
use tallyhook_traces::IntakeSpan;
use tokio::task::JoinSet;

const MIXED_PRIORITIES: &str = "messages in an events queue have different priorities. From RabbitMQ 4.0 the higher leave \
    it first, and so are numbered first. Give them all the same priority, or none";

const ID_IN_DOUBT: &str = "was used before, and only the archive can tell whether for this same event. Look the \
    id up once the archive is back, and retry this message if it is another";

/// An event for so many subscriptions holds Redis for long enough to delay other tenants' events.
const WIDE_FROM: usize = 100;
/// So after each step it waits this many times as long as that took, if other events have come lately.
const YIELD_TIMES: u32 = 3;
const LONGEST_YIELD: Duration = Duration::from_millis(50);
const OTHERS_COUNT_FOR: Duration = Duration::from_secs(1);

/// What a task has finished.
pub(crate) enum Finished {
    /// With the name's fences that had arrived when it began.
    Matching(TenantId, Places, Result<Matches, Error>),
    /// Whether the waiting queue took copies of these.
    SettingAside(TenantId, Vec<Serial>, bool),
    Clearing(Serial, u16, Result<(), Error>),
    LookingUp(TenantId, Vec<Lookup>),
    /// Whether the rejected queue took copies of these.
    Rejecting(Vec<Serial>, bool),
    Probing(u16, Result<(), Error>),
    Copying,
    /// Whether the partition heard that this session is there.
    Telling(u16, bool),
}

pub(crate) struct Numbering {
    producer: Producer,
    session: Session,
    meters: Meters,
    router: Router,
    lookups: Lookups,
    room: Room,
    rejecter: Rejecter,
    newest: Serial,
    /// That of the first message.
    priority: Option<u8>,
    priorities: Part,
    pub unacked: Unacked,
    lanes: Lanes,
    gathering: Gathering,
    holding: Holding,
    /// A task is having what is held copied to the archive.
    is_copying: bool,
    presences: Presences,
    /// Whether Redis has taken any of its events.
    has_numbered: bool,
    fences: Fences,
    setting_aside: Part,
    /// Messages to reject, and whether a task is rejecting others.
    bad: BTreeMap<Serial, Rejection>,
    rejecting: bool,
    outages: Outages,
    pub tasks: JoinSet<Finished>,
    /// When it last offered an event that is not wide.
    last_narrow: Option<Instant>,
    /// When Redis last took anything, or there was nothing that it had refused.
    pub last_progress: Instant,
}

impl Numbering {
    pub fn new(producer: Producer, session: Session, meters: Meters) -> Self {
        Self {
            router: Router::new(producer.store.clone()),
            lookups: Lookups::new(producer.history.on_own_connection()),
            room: Room::new(meters.trimmed.clone()),
            rejecter: Rejecter::new(producer.clone(), session.queue, meters.clone()),
            lanes: Lanes::new(producer.store.clone()),
            outages: Outages::new(&producer.store),
            fences: Fences::default(),
            setting_aside: Part::new("waiting queue"),
            gathering: Gathering::new(producer.config.prefetch),
            holding: Holding::new(&producer.store.standings(), producer.config.prefetch),
            is_copying: false,
            presences: Presences::new(producer.store.partitions()),
            has_numbered: false,
            producer,
            session,
            meters,
            newest: 0,
            priority: None,
            priorities: Part::new("priorities"),
            unacked: Unacked::default(),
            bad: BTreeMap::new(),
            rejecting: false,
            tasks: JoinSet::new(),
            last_narrow: None,
            last_progress: Instant::now(),
        }
    }

    pub fn add(&mut self, message: Message) {
        self.newest += 1;
        let serial = self.newest;
        if serial == 1 {
            self.presences.take_over();
        }
        if let Some(fence) = message.fence() {
            self.fences.add(serial, fence, &self.unacked);
            return self.unacked.add(serial, Arc::new(message));
        }
        if *self.priority.get_or_insert(message.priority()) != message.priority() {
            self.priorities.warn(MIXED_PRIORITIES);
        }
        match message.owner() {
            Ok(tenant) => self.lanes.add(tenant, serial),
            Err(rejection) => self.reject(serial, rejection),
        }
        self.unacked.add(serial, Arc::new(message));
    }

    fn reject(&mut self, serial: Serial, rejection: Rejection) {
        self.bad.insert(serial, rejection);
    }

    pub async fn finish(&mut self, finished: Finished, inbox: &Inbox) -> tallyhook_broker::Result<()> {
        match finished {
            Finished::Matching(name, fences, outcome) => self.finish_matching(name, &fences, outcome),
            Finished::SettingAside(tenant, serials, copied) => self.finish_setting_aside(tenant, serials, copied),
            Finished::Clearing(serial, partition, outcome) => {
                self.fences.end_clearing(serial, outcome.is_ok());
                match outcome {
                    Ok(()) => self.unacked.mark_stored(serial),
                    Err(error) => self.fail(partition, error),
                }
            }
            Finished::LookingUp(tenant, found) => {
                if let Some(lane) = self.lanes.by_name.get_mut(&tenant) {
                    lane.end_lookup(found);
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
            Finished::Copying => self.is_copying = false,
            Finished::Telling(partition, was_heard) => self.finish_telling(partition, was_heard),
            Finished::Probing(partition, outcome) => {
                self.outages.end_probe(partition);
                match outcome {
                    Ok(()) if self.lanes.all().all(|lane| lane.partition != partition) => self.outages.end(partition),
                    Ok(()) => {}
                    Err(error) => self.fail(partition, error),
                }
            }
        }
        Ok(())
    }

    fn fail(&mut self, partition: u16, error: Error) {
        if error != Error::Full {
            self.router.forget_all();
        }
        if let Some(probe) = self.outages.begin(partition, error) {
            self.tasks.spawn(async move { Finished::Probing(partition, probe.await) });
        }
    }

    pub fn wait(&self) -> Option<Wait> {
        Wait::find(&self.lanes, &self.outages)
    }

    /// Whether some partition is away or full, so that its messages have not been looked at.
    pub fn is_failing(&self) -> bool {
        self.outages.errors().next().is_some()
    }

    /// When there is next something to do, though no message comes and no task ends.
    pub fn next_retry(&self) -> Option<Instant> {
        let copy_at = self.holding.copy_at().filter(|_| !self.is_copying);
        let others = [copy_at, self.presences.next_due(), self.gathering.next_beat()];
        self.lanes.all().map(Lane::resting_until).chain(others).flatten().min()
    }

    /// Takes every lane as far as it goes without waiting. False if there was nothing to offer Redis.
    pub async fn turn(&mut self) -> bool {
        self.catch_up();
        self.read();
        self.start_matching();
        let offered = self.offer().await;
        self.catch_up();
        self.start_rejecting();
        self.start_copying();
        self.start_telling();
        self.lanes.by_name.retain(|_, lane| !lane.is_empty());
        if !self.is_failing() {
            self.last_progress = Instant::now();
        }
        offered
    }

    fn read(&mut self) {
        let traced = |mut event: Event| {
            let span = IntakeSpan::begin(&mut event, || self.producer.broker.events_name(self.session.queue));
            (event, span)
        };
        for (tenant, lane) in &mut self.lanes.by_name {
            while let Some(serial) = lane.next_unread() {
                let Some(message) = self.unacked.get(serial) else { continue };
                // Its header may have named an alias.
                let event = message
                    .event(self.producer.config.max_payload)
                    .map(|event| Event { tenant: tenant.clone(), ..event });
                match event.and_then(tallyhook_dialects::expand) {
                    Ok(events) if events.is_empty() => self.unacked.mark_stored(serial),
                    Ok(events) => {
                        lane.add_events(serial, message.id().is_some(), events.into_iter().map(traced).collect())
                    }
                    Err(rejection) => {
                        self.bad.insert(serial, rejection);
                    }
                }
            }
        }
    }

    fn start_lookup(&mut self, partition: u16, tenant: &TenantId) {
        // A partition that has been rebuilt remembers no id from before.
        let since = Timestamp(if self.holding.terms[usize::from(partition)] > 0 { 0 } else { u64::MAX });
        if let Some(questions) = self.lanes.by_name.get_mut(tenant).and_then(|lane| lane.begin_lookup(since)) {
            let tenant = tenant.clone();
            let found = self.lookups.clone().look_up(questions);
            self.tasks.spawn(async move { Finished::LookingUp(tenant, found.await) });
        }
    }

    fn start_rejecting(&mut self) {
        if self.rejecting || self.bad.is_empty() {
            return;
        }
        // One that Redis refused may have more events on their way.
        let in_lane = |serial: &Serial| self.lanes.all().any(|lane| lane.is_working_on(*serial));
        let ready = self.bad.extract_if(.., |serial, rejection| !rejection.cause.is_from_store() || !in_lane(serial));
        let describe = |(serial, rejection)| {
            let message = self.unacked.get(serial)?.clone();
            let mut fences_before = message.owner().map(|name| self.fences.places(&name)).unwrap_or_default();
            fences_before.retain(|_, place| *place < serial);
            Some((serial, Bad { message, rejection, fences_before }))
        };
        let (serials, bad): (Vec<_>, Vec<_>) = ready.filter_map(describe).unzip();
        if !bad.is_empty() {
            self.rejecting = true;
            let copied = self.rejecter.clone().copy(bad);
            self.tasks.spawn(async move { Finished::Rejecting(serials, copied.await) });
        }
    }

    /// Offers Redis one round. False if there was nothing to offer.
    async fn offer(&mut self) -> bool {
        let Producer { config, store, notifier, express, .. } = &self.producer;
        // Half the prefetch, so that RabbitMQ sends the next messages while these are stored.
        let most_events = usize::from(config.prefetch).div_ceil(2);
        self.gathering.advance(Instant::now(), |tenant| self.lanes.by_name.get(tenant).map_or(0, Lane::len));
        let may_go =
            |tenant: &_, lane: &Lane| !self.outages.is_resting(lane.partition) && !self.gathering.holds_back(tenant);
        let Round { mut offers, bytes } = self.lanes.round(may_go, most_events, self.room.bytes_at_once());
        if offers.is_empty() {
            return false;
        }
        let reachable: Vec<_> = (0..store.partitions()).filter(|p| !self.outages.is_resting(*p)).collect();
        let mut failures = self.room.refusals(store, &reachable, bytes).await.clone();
        // One that is away holds up the next look too, so it fails even with nothing to offer it.
        failures.retain(|partition, error| *error != Error::Full || offers.iter().any(|(own, _)| own == partition));
        offers.retain(|(partition, _)| !failures.contains_key(partition));

        let (partitions, offers): (Vec<_>, Vec<_>) = offers.into_iter().unzip();
        let origin = Origin { session: &self.session, terms: &self.holding.terms };
        let (wide, narrow): (Vec<&Offer<'_>>, Vec<_>) = offers.iter().partition(|offer| offer.sids.len() >= WIDE_FROM);
        let wide = Vec::from_iter(wide.iter().map(|offer| offer.event.tenant.clone()));
        let began = Instant::now();
        // A wide event is left to the poller, which sends it in small steps.
        let accepted =
            store.accept(&offers, Some(origin), express.read().await.as_deref().filter(|_| wide.is_empty())).await;
        let took = began.elapsed();
        if !narrow.is_empty() {
            self.last_narrow = Some(began);
        }
        notifier.notify(&accepted.ready);
        self.meters.skipped.inc_by(accepted.skipped);
        let tenants: Vec<_> = offers.iter().map(|offer| offer.event.tenant.clone()).collect();
        let mut stopped = None;
        let mut in_doubt = HashMap::<&TenantId, usize>::new();
        for (index, (tenant, admission)) in tenants.iter().zip(accepted.admissions).enumerate() {
            let partition = partitions[index];
            match admission {
                // A lane's offers are together, and once one is left, so are the rest.
                _ if stopped == Some(tenant) => {}
                Ok(admission) => {
                    let serial = accepted.marks.get(&partition).map_or(0, |mark| mark.serial);
                    let answer = Answer { partition, admission, serial, at: accepted.times[index] };
                    stopped = (!self.take_answer(tenant, answer)).then_some(tenant);
                }
                Err(error) => {
                    let count = in_doubt.entry(tenant).or_default();
                    self.doubt(tenant, *count, &error);
                    *count += 1;
                    failures.insert(partition, error);
                }
            }
        }
        self.make_yield(wide, took);
        let drained = self.lanes.by_name.iter().filter(|(_, lane)| lane.is_empty());
        self.gathering.note_round(tenants.len(), drained.map(|(tenant, _)| tenant));
        if accepted.withholds {
            self.holding.hurry();
        }
        failures.into_iter().for_each(|(partition, error)| self.fail(partition, error));
        true
    }

    /// Gives other tenants a turn alone after a step of these tenants' wide events, which `took` so long.
    fn make_yield(&mut self, tenants: Vec<TenantId>, took: Duration) {
        if self.last_narrow.is_some_and(|at| at.elapsed() < OTHERS_COUNT_FOR) {
            let pause = (took * YIELD_TIMES).min(LONGEST_YIELD);
            for tenant in tenants {
                self.lanes.by_name.entry(tenant).and_modify(|lane| lane.yield_for(pause));
            }
        }
    }

    /// For an offer whose reply was lost.
    fn doubt(&mut self, tenant: &TenantId, place: usize, error: &Error) {
        // An older event with its id may have been forgotten, but the first of a connection may well be repeats of any
        // age.
        let since = if self.has_numbered { Timestamp::now().0.saturating_sub(REMEMBER_IDS.0) } else { 0 };
        if let Some(lane) = self.lanes.by_name.get_mut(tenant).filter(|_| *error != Error::Full) {
            lane.doubt(place, Timestamp(since));
        }
    }

    /// True if that was the end of the event.
    fn take_answer(&mut self, tenant: &TenantId, Answer { partition, admission, serial, at }: Answer) -> bool {
        self.outages.end(partition);
        self.last_progress = Instant::now();
        if admission == Admission::AskArchive {
            self.start_lookup(partition, tenant);
        }
        let is_in_the_way = admission == Admission::IdsFull
            && self.session.queue != WAITING_QUEUE
            && self.lanes.is_in_the_way(tenant, self.producer.config.prefetch.into());
        let Some(lane) = self.lanes.by_name.get_mut(tenant) else { return false };
        lane.must_step_aside = is_in_the_way;
        let ended = lane.answer(if is_in_the_way { Admission::Stale } else { admission }, at);
        let Some((mut pending, admission)) = ended else { return false };
        let rejection = match admission {
            Admission::Accepted | Admission::Repeated | Admission::Unmatched => None,
            Admission::IdReused => Some(Cause::IdReused.because("was used for an event with another type or payload")),
            Admission::IdInDoubt => Some(Cause::IdReused.because(ID_IN_DOUBT)),
            Admission::Orphaned => Some(Cause::NoTenant.because("names a tenant that has not been made again")),
            _ => Some(Cause::Unreadable.because("matches a subscription that is damaged in Redis")),
        };
        let event = &pending.event;
        let traceparent = event.traceparent.as_deref().map(|stored| TraceContext::of(stored).parent);
        tracing::debug!(
            tenant = tenant.as_str(),
            event_id = event.id,
            r#type = event.kind,
            traceparent,
            "event taken in"
        );
        self.has_numbered = true;
        if let Some(span) = pending.span.take() {
            span.end(admission == Admission::Repeated, rejection.as_ref().map(|rejection| rejection.cause.label()));
        }
        match rejection {
            Some(rejection) => self.reject(pending.serial, rejection),
            None => {
                self.meters.count(admission);
                let was_numbered = pending.end(admission, at);
                self.holding.add(partition, serial, was_numbered, pending);
            }
        }
        true
    }
}

/// What Redis said of an offer.
struct Answer {
    partition: u16,
    admission: Admission,
    /// Of the partition's journal afterwards.
    serial: u64,
    at: Timestamp,
}
