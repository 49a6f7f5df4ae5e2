//! The events that Redis has taken and the archive may lack. Their messages stay unacknowledged meanwhile, and should
//! Redis be lost, they are offered again in their order, which gives them the same numbers.

use crate::lane::Pending;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tallyhook_store::Standing;

/// By this age most have been delivered and reported, and so need to be copied only once.
const SETTLED_AFTER: Duration = Duration::from_millis(150);

struct Held {
    /// It is safe once the journal is, up to this.
    serial: u64,
    since: Instant,
    was_numbered: bool,
    pending: Pending,
}

#[derive(Default)]
struct Partition {
    held: VecDeque<Held>,
    /// From an earlier term. They took no number then, so they must not take one ahead of those that did.
    unnumbered: Vec<Pending>,
}

pub(crate) struct Holding {
    partitions: Vec<Partition>,
    /// By partition, the term that it has caught up with.
    pub terms: Vec<u32>,
    prefetch: u16,
    /// Numbers are withheld until all that it holds has been copied.
    is_urgent: bool,
}

impl Holding {
    pub fn new(standings: &[Standing], prefetch: u16) -> Self {
        let terms = Vec::from_iter(standings.iter().map(|standing| standing.seen.term));
        Self { partitions: terms.iter().map(|_| Partition::default()).collect(), terms, prefetch, is_urgent: false }
    }

    pub fn add(&mut self, partition: u16, serial: u64, was_numbered: bool, pending: Pending) {
        let held = Held { serial, since: Instant::now(), was_numbered, pending };
        self.partitions[usize::from(partition)].held.push_back(held);
    }

    pub fn len(&self) -> usize {
        self.partitions.iter().map(|partition| partition.held.len()).sum()
    }

    /// Gives up those that are safe.
    pub fn release(&mut self, partition: u16, safe: u64) -> impl Iterator<Item = Pending> {
        let held = &mut self.partitions[usize::from(partition)].held;
        std::iter::from_fn(move || held.pop_front_if(|one| one.serial <= safe)).map(|one| one.pending)
    }

    /// Returns those that were numbered, in their order.
    pub fn begin_term(&mut self, partition: u16, term: u32) -> Vec<Pending> {
        self.terms[usize::from(partition)] = term;
        let Partition { held, unnumbered } = &mut self.partitions[usize::from(partition)];
        let (numbered, others): (Vec<_>, Vec<_>) = held.drain(..).partition(|one| one.was_numbered);
        unnumbered.extend(others.into_iter().map(|one| one.pending));
        numbered.into_iter().map(|one| one.pending).collect()
    }

    pub fn take_unnumbered(&mut self, partition: u16) -> Vec<Pending> {
        std::mem::take(&mut self.partitions[usize::from(partition)].unnumbered)
    }

    /// A copy cannot wait if numbers are withheld for it, or intake soon would be.
    fn least_age(&self) -> Duration {
        if self.is_urgent || self.len() * 4 >= self.prefetch.into() { Duration::ZERO } else { SETTLED_AFTER }
    }

    /// It waits twice that long, so that each copy has many.
    pub fn copy_at(&self) -> Option<Instant> {
        let oldest =
            self.partitions.iter().filter_map(|partition| partition.held.front()).map(|one| one.since).min()?;
        Some(oldest + 2 * self.least_age())
    }

    pub fn hurry(&mut self) {
        self.is_urgent = true;
    }

    /// The partitions to copy, each with a serial, if it is time.
    pub fn begin_copy(&mut self) -> Option<Vec<(u16, u64)>> {
        self.copy_at().filter(|at| *at <= Instant::now())?;
        let age = self.least_age();
        self.is_urgent = false;
        let last_due = |(partition, Partition { held, .. }): (u16, &Partition)| {
            let due = held.partition_point(|one| one.since.elapsed() >= age);
            Some((partition, held.get(due.checked_sub(1)?)?.serial))
        };
        Some((0..).zip(&self.partitions).filter_map(last_due).collect())
    }
}
