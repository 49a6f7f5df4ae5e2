//! Numbering events.

use crate::{
    Admission, Call, LocalDeliverer, Reply, Result, Session, Store,
    events::{as_stored, digest, hash_text, pack_event},
    poll::{pack_room, read_claim, start_by},
    schema::{
        codec::{Codec, Record},
        layouts, scripts,
    },
};
use std::collections::{BTreeMap, HashSet};
use tallyhook_core::{Event, Timestamp, ids::EventHash, recovery::Mark};

/// What one script may take on, so that it holds Redis only briefly.
pub const MOST_DELIVERIES: usize = 400;
const MOST_BYTES: usize = 2 << 20;
/// A run goes in one entry of the journal, which the archiver reads whole.
const RUN_DELIVERIES: usize = 64;
const RUN_BYTES: u32 = 256 << 10;
/// For one partition in one round. What is left over is acknowledged out of order, which costs RabbitMQ far more.
const MOST_STEPS: usize = 3;

/// An event, and the subscriptions that it is to be numbered for.
#[derive(Clone, Copy)]
pub struct Offer<'a> {
    pub event: &'a Event,
    /// The publisher chose its id, so a repeat may come even after its history has gone.
    pub remember_id: bool,
    /// It should be accepted in the same step as the event before it, so that they can go in one batch.
    pub joined: bool,
    /// The version of the routes that chose `sids`; `None` for an event aimed at them directly.
    pub version: Option<u64>,
    /// It must be matched again if those are out of date.
    pub is_checked: bool,
    /// Ascending, and no more than [`MOST_DELIVERIES`].
    pub sids: &'a [u32],
    /// It matched higher sids too, which its tenant's next offer brings.
    pub more: bool,
    pub archived: crate::Archived,
    /// It may have been numbered before Redis was lost. The time is 0 unless it is known when.
    pub again: Option<Timestamp>,
}

impl<'a> Offer<'a> {
    /// For these subscriptions, whatever their topics.
    pub fn aimed(event: &'a Event, sids: &'a [u32]) -> Self {
        Self {
            event,
            remember_id: false,
            joined: false,
            version: None,
            is_checked: false,
            sids,
            more: false,
            archived: crate::Archived::NotAsked,
            again: None,
        }
    }

    /// When it counts as numbered, if a script took it at this time.
    fn accepted_at(&self, now: Timestamp) -> Timestamp {
        self.again.filter(|at| at.0 > 0).map_or(now, |at| at.min(now))
    }
}

/// The producer that offers events.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub session: &'a Session,
    /// By partition, the term that it has caught up with.
    pub terms: &'a [u32],
}

pub struct Accepted {
    /// One for each offer. After an error it may have been accepted all the same; offer it again.
    pub admissions: Vec<Result<Admission>>,
    /// Partitions that have new work for deliverers.
    pub ready: Vec<u16>,
    /// Deliveries that were logged as skipped.
    pub skipped: u64,
    /// By partition, how far it had got afterwards.
    pub marks: BTreeMap<u16, Mark>,
    /// For each offer, Redis's time when it was judged.
    pub times: Vec<Timestamp>,
    /// Some numbers wait for the archive.
    pub withholds: bool,
}

/// The offers that one script takes.
#[derive(Default)]
struct Step {
    offers: Vec<usize>,
    deliveries: usize,
    bytes: usize,
    full: bool,
}

/// Offers that a script can number together.
struct Run<'a> {
    header: layouts::Run,
    sids: &'a [u32],
    offers: Vec<layouts::Offer>,
}

impl Run<'_> {
    fn has_room_for(&self, offer: &layouts::Offer) -> bool {
        let bytes: u32 = self.offers.iter().map(|other| other.size).sum();
        self.offers.len() * self.sids.len().max(1) < RUN_DELIVERIES
            && bytes < RUN_BYTES
            && self.offers.iter().all(|other| other.hash != offer.hash)
    }

    fn pack(&self) -> Vec<u8> {
        let mut packed = self.header.to_bytes();
        self.sids.iter().for_each(|sid| layouts::Recipient::write(&layouts::Recipient { sid: *sid }, &mut packed));
        self.offers.iter().for_each(|offer| layouts::Offer::write(offer, &mut packed));
        packed
    }
}

impl Store {
    /// Numbers an event that no producer holds, and so returns only once that is safe.
    pub async fn accept_alone(&self, offer: Offer<'_>) -> Result<Admission> {
        let mut accepted = self.accept(&[offer], None, None).await;
        let admission = accepted.admissions.remove(0)?;
        for (partition, mark) in accepted.marks {
            self.secure(partition, mark, crate::Safety::Usual).await?;
        }
        Ok(admission)
    }

    /// Numbers events, in their order within each tenant. Each tenant's offers must be together. If the
    /// deliverer has room, it also leases them, and hands them over.
    pub async fn accept(
        &self,
        offers: &[Offer<'_>],
        origin: Option<Origin<'_>>,
        deliverer: Option<&dyn LocalDeliverer>,
    ) -> Accepted {
        let steps = self.steps(offers);
        let mut room =
            deliverer.and_then(|deliverer| deliverer.offer(steps.iter().map(|(_, step)| step.deliveries).sum()));
        // Redis reads some 32 KB at a time and syncs after each read, unless a transaction is still open. One
        // holds Redis as a script does, so it gets the same bound.
        let mut together = 0;
        let call = |(partition, step): &(u16, Step)| {
            let joined = together > 0 && together + step.deliveries <= MOST_DELIVERIES;
            together = step.deliveries + if joined { together } else { 0 };
            let its_offers = step.offers.iter().map(|index| &offers[*index]);
            let share = room
                .as_mut()
                .and_then(|room| Some(pack_room(room.split_off(step.deliveries)?, MOST_BYTES, room.rules)));
            self.accept_call(*partition, origin, its_offers, share.unwrap_or_default()).joined(joined)
        };
        let start_by = start_by();
        let replies = self.run_all(steps.iter().map(call).collect(), self.shared.config.replicas).await;

        let admissions = vec![Ok(Admission::Deferred); offers.len()];
        let mut accepted = Accepted {
            admissions,
            ready: Vec::new(),
            skipped: 0,
            marks: BTreeMap::new(),
            times: vec![Timestamp(0); offers.len()],
            withholds: false,
        };
        for ((partition, step), reply) in steps.into_iter().zip(replies) {
            let Reply { now, mark, value } = match reply {
                Ok(reply) => reply,
                Err(error) => {
                    step.offers.iter().for_each(|i| accepted.admissions[*i] = Err(error.clone()));
                    continue;
                }
            };
            let scripts::Accepted { admissions, ready, skipped, withholds, served, requests, events } = value;
            for (index, admission) in step.offers.iter().zip(admissions) {
                accepted.admissions[*index] = Ok(admission);
                accepted.times[*index] = now;
            }
            accepted.marks.insert(partition, mark);
            accepted.withholds |= withholds;
            accepted.skipped += skipped;
            accepted.ready.extend((ready > 0).then_some(partition));
            let Some(deliverer) = deliverer.filter(|_| !requests.is_empty()) else { continue };
            let offered =
                step.offers.iter().map(|index| as_stored(offers[*index].event, offers[*index].accepted_at(now)));
            let leased = scripts::Polled { still_ready: 0, served, requests, events };
            if let Some(claim) = read_claim(partition, now, offered, leased, start_by) {
                deliverer.take(claim.tasks);
            }
        }
        accepted
    }

    /// A further step begins only with a further tenant, since it cannot know what the one before held back.
    fn steps(&self, offers: &[Offer<'_>]) -> Vec<(u16, Step)> {
        let mut by_partition = BTreeMap::<u16, Vec<Step>>::new();
        let mut seen = HashSet::new();
        for (index, offer) in offers.iter().enumerate() {
            let steps = by_partition.entry(self.partition_of(&offer.event.tenant)).or_default();
            let is_new = seen.insert(&offer.event.tenant);
            let is_crowded = |step: &Step| step.deliveries >= MOST_DELIVERIES * 3 / 4;
            if is_new && steps.len() < MOST_STEPS && steps.last().is_none_or(is_crowded) {
                steps.push(Step::default());
            }
            let Some(step) = steps.last_mut() else { continue };
            let stretch = 1 + usize::from(offer.joined);
            step.full |= step.deliveries >= stretch * MOST_DELIVERIES || step.bytes >= stretch * MOST_BYTES;
            if !step.full {
                step.offers.push(index);
                step.deliveries += offer.sids.len().max(1);
                step.bytes += offer.event.payload.len();
            }
        }
        by_partition
            .into_iter()
            .flat_map(|(partition, steps)| steps.into_iter().map(move |step| (partition, step)))
            .collect()
    }

    fn accept_call<'a>(
        &self,
        partition: u16,
        origin: Option<Origin<'_>>,
        offers: impl Iterator<Item = &'a Offer<'a>>,
        room: Vec<u8>,
    ) -> Call<scripts::Accepted> {
        let mut script = scripts::Accept {
            queue: origin.map(|origin| origin.session.queue.into()),
            session: origin.map(|origin| origin.session.id.clone()).unwrap_or_default(),
            term: origin.map(|origin| origin.terms[usize::from(partition)]),
            ceiling: self.ceiling(partition),
            limits: self.limits(partition),
            tenants: Vec::new(),
            versions: Vec::new(),
            checks: Vec::new(),
            runs: Vec::new(),
            bodies: Vec::new(),
            room,
        };
        let mut places = BTreeMap::new();
        let mut runs = Vec::<Run<'_>>::new();
        for Offer { event, remember_id, version, is_checked, sids, more, archived, again, .. } in offers {
            let tenant = *places.entry(&event.tenant).or_insert_with(|| {
                script.tenants.push(event.tenant.to_string());
                script.versions.push(version.map(|version| version.to_string()).unwrap_or_default());
                script.checks.push(u8::from(*is_checked).to_string());
                script.tenants.len() as u16 - 1
            });
            let header = layouts::Run {
                tenant,
                recipients: sids.len() as u16,
                remember_id: *remember_id,
                more: *more,
                generation: event.generation.map_or(0, |generation| generation.0),
                archived: *archived,
                again: again.is_some(),
                accepted: again.unwrap_or_default().0,
                late: event.may_be_late_repeat,
            };
            let hash = hash_text(EventHash::of(event.tenant.as_str(), &event.id));
            let offer = layouts::Offer {
                size: event.payload.len() as u32,
                digest: if *remember_id { digest(event) } else { 0 },
                hash,
                fingerprint: self.id_fingerprint(&hash),
            };
            match runs.last_mut().filter(|run| run.header == header && run.sids == *sids && run.has_room_for(&offer)) {
                Some(run) => run.offers.push(offer),
                None => runs.push(Run { header, sids, offers: vec![offer] }),
            }
            script.bodies.push(pack_event(event));
        }
        script.runs = runs.iter().map(Run::pack).collect();
        self.call(partition, script)
    }
}
