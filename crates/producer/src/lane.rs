//! One tenant's messages on their way to Redis. They keep their order, and wait for nothing but each other.

use crate::{
    lookups::Lookup,
    router::{Match, Table},
    unacked::Serial,
};
use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};
use tallyhook_core::{Event, TenantId, Timestamp};
use tallyhook_history::{IdAnswer, IdQuestion};
use tallyhook_store::{Admission, Archived, MOST_DELIVERIES, Offer};
use tallyhook_traces::IntakeSpan;

/// How far a lane reads ahead of what Redis has taken. Reading a message takes time, and memory for a copy.
const EVENTS_AHEAD: usize = 512;
const BYTES_AHEAD: usize = 2 << 20;
const RETRY_AT_CAP: Duration = Duration::from_millis(100);
const RETRY_WHILE_DRAINING: Duration = Duration::from_millis(10);
/// A wait for a backlog to drain is no news until it has lasted this long.
const USUAL_DRAIN: Duration = Duration::from_secs(5);

/// An event that Redis does not have yet, or not for all its subscriptions.
pub(crate) struct Pending {
    pub serial: Serial,
    pub event: Arc<Event>,
    pub span: Option<IntakeSpan>,
    remember_id: bool,
    /// A dialect may have made several events of one message.
    is_first: bool,
    pub is_last: bool,
    matched: Option<Matched>,
    archived: Archived,
    /// The highest sid for which the archive has it.
    archived_through: Option<u32>,
    /// Redis has, or may have, taken it.
    earlier: Option<Earlier>,
    /// And has been recovered since.
    is_offered_again: bool,
}

#[derive(Clone, Copy)]
struct Earlier {
    /// When it was numbered; 0 unless that is known.
    accepted: Timestamp,
    /// An event with its id that the archive has from this time on is the same one.
    since: Timestamp,
}

impl Pending {
    /// Notes that Redis has numbered it, or one step of it, at this time.
    fn note_numbered(&mut self, at: Timestamp) {
        let before = self.earlier.map(|earlier| earlier.accepted).filter(|accepted| accepted.0 > 0);
        let accepted = before.map_or(at, |before| before.min(at));
        // A step whose reply was lost may have come first.
        let since = self.earlier.map_or(accepted, |earlier| earlier.since.min(accepted));
        self.earlier = Some(Earlier { accepted, since });
    }

    /// Notes Redis's last answer, which came at this time. True if it has taken numbers, or may have: a repeat may be
    /// of its own earlier offer, whose reply was lost.
    pub fn end(&mut self, admission: Admission, at: Timestamp) -> bool {
        let was_in_doubt = admission == Admission::Repeated && self.earlier.is_some();
        if admission == Admission::Accepted {
            self.note_numbered(at);
        }
        self.earlier.get_or_insert(Earlier { accepted: Timestamp(0), since: Timestamp(0) });
        self.matched = None;
        admission == Admission::Accepted || was_in_doubt
    }

    fn take_lookup(&mut self, IdAnswer { archived, last_sid }: IdAnswer) {
        self.archived = archived;
        self.archived_through = (archived == Archived::Same).then_some(last_sid);
        self.leave_out_archived_steps();
    }

    /// An event for very many subscriptions is numbered in steps, and the archive may have only the first few.
    fn leave_out_archived_steps(&mut self) {
        let Some((matched, last_sid)) = self.matched.as_mut().zip(self.archived_through) else { return };
        if matched.sids.len() > MOST_DELIVERIES && matched.sids.last() > Some(&last_sid) {
            matched.sids.retain(|sid| *sid > last_sid);
            matched.done = 0;
            self.archived = Archived::Nothing;
        }
    }

    fn is_begun(&self) -> bool {
        !self.is_first || self.matched.as_ref().is_some_and(|matched| matched.done > 0)
    }
}

struct Matched {
    sids: Vec<u32>,
    /// How many of them have numbered it.
    done: usize,
    /// Whether any has.
    accepted: bool,
    /// Of the routes.
    version: u64,
    /// Unless they were read after the message arrived. That keeps a tenant who never stops editing from being stale
    /// for ever.
    is_checked: bool,
}

#[derive(Default)]
pub(crate) struct Lane {
    pub partition: u16,
    /// The other names of its tenant. A message that came earlier under one of them goes first.
    pub aliases: Vec<TenantId>,
    unread: VecDeque<Serial>,
    events: VecDeque<Pending>,
    bytes: usize,
    /// A task is reading its routes, matching its events, or moving them to the waiting queue.
    pub matching: bool,
    /// A task is asking the archive about its ids.
    is_looking_up: bool,
    /// Redis has found its routes out of date.
    pub stale: bool,
    /// Its messages are to be moved to the waiting queue.
    pub must_step_aside: bool,
    /// Why Redis last held it back, since when, and until when.
    delay: Option<(Admission, Instant, Instant)>,
}

impl Lane {
    pub fn new(partition: u16) -> Self {
        Self { partition, ..Self::default() }
    }

    /// A message that came under another name may be earlier than some that are here.
    pub fn add(&mut self, serial: Serial) {
        self.unread.insert(self.unread.partition_point(|other| *other < serial), serial);
    }

    pub fn first(&self) -> Option<Serial> {
        self.events.front().map(|pending| pending.serial).into_iter().chain(self.unread.front().copied()).min()
    }

    /// Gives up its messages as far as `last`, in their order.
    pub fn take_through(&mut self, last: Serial) -> Vec<Serial> {
        self.take_where(|serial| serial <= last)
    }

    /// Its messages that Redis has not been offered.
    pub fn untouched(&self) -> impl Iterator<Item = Serial> {
        let read = self.events.iter().filter(|pending| pending.earlier.is_none()).map(|pending| pending.serial);
        read.chain(self.unread.iter().copied())
    }

    pub fn take_where(&mut self, is_wanted: impl Fn(Serial) -> bool) -> Vec<Serial> {
        let taken = BTreeSet::from_iter(self.untouched().filter(|serial| is_wanted(*serial)));
        self.events.retain(|pending| !taken.contains(&pending.serial));
        self.unread.retain(|serial| !taken.contains(serial));
        self.bytes = self.events.iter().map(|pending| pending.event.payload.len()).sum();
        taken.into_iter().collect()
    }

    pub fn len(&self) -> usize {
        self.unread.len() + self.events.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0 && !self.matching
    }

    /// The next message to read, if there is room for its events, or it is to go before some that have been read.
    pub fn next_unread(&mut self) -> Option<Serial> {
        let has_room = self.events.len() < EVENTS_AHEAD && self.bytes < BYTES_AHEAD;
        self.unread.pop_front_if(|serial| has_room || self.events.back().is_some_and(|last| *serial < last.serial))
    }

    pub fn add_events(&mut self, serial: Serial, remember_id: bool, events: Vec<(Event, Option<IntakeSpan>)>) {
        let count = events.len();
        // Nothing goes before a message that Redis has taken in part.
        let begun = self.events.front().filter(|first| first.is_begun()).map(|first| first.serial);
        let before = self.events.iter().rposition(|other| other.serial < serial || Some(other.serial) == begun);
        let place = before.map_or(0, |index| index + 1);
        for (index, (event, span)) in events.into_iter().enumerate() {
            self.bytes += event.payload.len();
            let is_first = index == 0;
            let is_last = index + 1 == count;
            let pending = Pending {
                serial,
                event: Arc::new(event),
                span,
                remember_id,
                is_first,
                is_last,
                matched: None,
                archived: Archived::NotAsked,
                archived_through: None,
                earlier: None,
                is_offered_again: false,
            };
            self.events.insert(place + index, pending);
        }
    }

    /// For one that Redis took before it was recovered.
    pub fn put_back(&mut self, pending: Pending) {
        let begun = self.events.front().filter(|first| first.matched.as_ref().is_some_and(|matched| matched.done > 0));
        let after = self
            .events
            .iter()
            .skip(usize::from(begun.is_some()))
            .take_while(|other| other.serial < pending.serial)
            .count();
        let place = after + usize::from(begun.is_some_and(|first| first.serial < pending.serial));
        self.bytes += pending.event.payload.len();
        let again = Pending { archived: Archived::NotAsked, archived_through: None, is_offered_again: true, ..pending };
        self.events.insert(place, again);
    }

    /// For when its partition has been recovered: what was known of its events no longer holds.
    pub fn start_again(&mut self) {
        self.delay = None;
        for pending in &mut self.events {
            pending.matched = None;
            pending.archived = Archived::NotAsked;
            pending.archived_through = None;
            pending.is_offered_again = pending.earlier.is_some();
        }
    }

    /// Notes that Redis may have taken its event at this `place`, if that had no event with the same id `since`.
    pub fn doubt(&mut self, place: usize, since: Timestamp) {
        if let Some(pending) = self.events.get_mut(place) {
            pending.earlier.get_or_insert(Earlier { accepted: Timestamp(0), since });
        }
    }

    pub fn has_offered(&self) -> bool {
        self.events.front().is_some_and(|first| first.earlier.is_some())
    }

    pub fn has_more_to_offer_again(&self) -> bool {
        let must_wait = self.delay.is_some_and(|(why, ..)| why == Admission::Later);
        !must_wait && self.events.iter().any(|pending| pending.is_offered_again)
    }

    /// Those that Redis has, or may have, taken before.
    pub fn offered(&self) -> impl Iterator<Item = &Arc<Event>> {
        self.events.iter().filter(|pending| pending.earlier.is_some()).map(|pending| &pending.event)
    }

    pub fn unmatched(&self) -> impl Iterator<Item = &Arc<Event>> {
        self.events.iter().filter(|pending| pending.matched.is_none()).map(|pending| &pending.event)
    }

    /// Gives events the subscriptions that `table` found for them.
    pub fn set_matches(&mut self, table: &Table, found: Vec<Match>) {
        self.aliases.clone_from(&table.holder.aliases);
        // Some may have left meanwhile, and others come between them.
        let mut found: HashMap<_, _> = found.into_iter().map(|one| (Arc::as_ptr(&one.0), one)).collect();
        for pending in self.events.iter_mut().filter(|pending| pending.matched.is_none()) {
            let Some((_, sids)) = found.remove(&Arc::as_ptr(&pending.event)) else { continue };
            let is_checked = pending.serial > table.read_after || pending.is_offered_again;
            pending.matched = Some(Matched { sids, done: 0, accepted: false, version: table.version, is_checked });
            pending.leave_out_archived_steps();
        }
    }

    /// What the archive is to be asked, unless it is being asked already. Any event that it has from `since` on counts.
    pub fn begin_lookup(&mut self, since: Timestamp) -> Option<Vec<IdQuestion>> {
        if std::mem::replace(&mut self.is_looking_up, true) {
            return None;
        }
        let question = |pending: &Pending| {
            let earlier = pending.earlier.filter(|_| pending.is_offered_again);
            let since = if pending.event.may_be_late_repeat { Timestamp(0) } else { since };
            IdQuestion {
                event: pending.event.clone(),
                since: earlier.map_or(since, |earlier| earlier.since),
                or_pending: earlier.is_none(),
            }
        };
        Some(self.events.iter().filter(|pending| pending.archived == Archived::NotAsked).map(question).collect())
    }

    pub fn end_lookup(&mut self, found: Vec<Lookup>) {
        self.is_looking_up = false;
        self.delay = self.delay.filter(|_| found.is_empty());
        let answers: HashMap<_, _> = found.iter().map(|(event, answer)| (Arc::as_ptr(event), *answer)).collect();
        for pending in &mut self.events {
            if let Some(answer) = answers.get(&Arc::as_ptr(&pending.event)) {
                pending.take_lookup(*answer);
            }
        }
    }

    pub fn is_working_on(&self, serial: Serial) -> bool {
        self.events.front().is_some_and(|pending| pending.serial == serial)
    }

    pub fn has_matches(&self) -> bool {
        self.events.front().is_some_and(|pending| pending.matched.is_some())
    }

    /// Until when it is held back.
    pub fn resting_until(&self) -> Option<Instant> {
        self.delay.map(|(.., until)| until).filter(|until| *until > Instant::now())
    }

    pub fn hold_back(&mut self, why: Admission) {
        let pause = if matches!(why, Admission::Draining | Admission::Unwitnessed) {
            RETRY_WHILE_DRAINING
        } else {
            RETRY_AT_CAP
        };
        let now = Instant::now();
        self.delay = Some((why, self.delay.map_or(now, |(_, since, _)| since), now + pause));
    }

    /// Lets other lanes go on alone for a while.
    pub fn yield_for(&mut self, pause: Duration) {
        let now = Instant::now();
        self.delay.get_or_insert((Admission::Deferred, now, now + pause));
    }

    /// Why it is held back, if an operator should hear of it.
    pub fn stopped_by(&self) -> Option<Admission> {
        let (why, since, _) = self.delay?;
        (why != Admission::Draining || since.elapsed() > USUAL_DRAIN).then_some(why)
    }

    /// What it would have one script take: up to `most` events, and the rest of the last one's message. None is
    /// from a message that came after `before`.
    pub fn offers(&self, most: usize, before: Serial) -> Vec<Offer<'_>> {
        let mut offers = Vec::<Offer<'_>>::new();
        let mut deliveries = 0;
        for pending in self.events.iter().take_while(|pending| pending.serial < before) {
            let Some(Matched { sids, done, version, is_checked, .. }) = &pending.matched else { break };
            let routes = (Some(*version), *is_checked);
            let differs = offers.last().is_some_and(|last| last.more || (last.version, last.is_checked) != routes);
            if differs || deliveries >= MOST_DELIVERIES || (offers.len() >= most && pending.is_first) {
                break;
            }
            let end = sids.len().min(done + MOST_DELIVERIES);
            deliveries += (end - done).max(1);
            offers.push(Offer {
                event: &pending.event,
                remember_id: pending.remember_id,
                joined: !pending.is_first,
                version: Some(*version),
                is_checked: *is_checked,
                sids: &sids[*done..end],
                more: end < sids.len(),
                archived: pending.archived,
                again: pending.earlier.filter(|_| pending.is_offered_again).map(|earlier| earlier.accepted),
            });
        }
        offers
    }

    /// Takes Redis's answer to its first offer. Returns the event, with what became of it, if that is the end of it.
    pub fn answer(&mut self, admission: Admission, at: Timestamp) -> Option<(Pending, Admission)> {
        let matched = self.events.front_mut()?.matched.as_mut()?;
        let before = self.delay.take();
        match admission {
            Admission::Deferred => self.delay = before,
            Admission::AtCap
            | Admission::Draining
            | Admission::IdsFull
            | Admission::AskArchive
            | Admission::Unwitnessed
            | Admission::Later => {
                self.delay = before;
                self.hold_back(admission);
            }
            Admission::Stale => {
                self.stale = true;
                self.events.iter_mut().for_each(|pending| pending.matched = None);
            }
            Admission::Accepted | Admission::Unmatched if matched.done + MOST_DELIVERIES < matched.sids.len() => {
                matched.done += MOST_DELIVERIES;
                matched.is_checked = false;
                matched.accepted |= admission == Admission::Accepted;
                if admission == Admission::Accepted {
                    self.events.front_mut()?.note_numbered(at);
                }
            }
            _ => {
                let in_part = matched.accepted && admission != Admission::Unreadable;
                let pending = self.events.pop_front()?;
                self.bytes -= pending.event.payload.len();
                return Some((pending, if in_part { Admission::Accepted } else { admission }));
            }
        }
        None
    }
}
