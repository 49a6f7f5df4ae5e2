//! The events that Redis has taken and the archive may lack. Their messages stay unacknowledged meanwhile, and should
//! Redis be lost, they are offered again in their order, which gives them the same numbers.

use crate::lane::Pending;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tallyhook_store::Standing;

/// By then most have been delivered, and so need only one row in the archive.
const COPY_AFTER: Duration = Duration::from_millis(100);

struct Held {
    /// It is safe once the journal is, up to this.
    serial: u64,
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
    /// When to ask for a copy.
    copy_at: Option<Instant>,
}

impl Holding {
    pub fn new(standings: &[Standing]) -> Self {
        let terms = Vec::from_iter(standings.iter().map(|standing| standing.seen.term));
        Self { partitions: terms.iter().map(|_| Partition::default()).collect(), terms, copy_at: None }
    }

    pub fn add(&mut self, partition: u16, serial: u64, was_numbered: bool, pending: Pending) {
        self.partitions[usize::from(partition)].held.push_back(Held { serial, was_numbered, pending });
        self.copy_at.get_or_insert_with(|| Instant::now() + COPY_AFTER);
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

    pub fn copy_at(&self) -> Option<Instant> {
        self.copy_at.filter(|_| self.len() > 0)
    }

    pub fn hurry(&mut self) {
        self.copy_at = Some(Instant::now());
    }

    /// The partitions to copy, if it is time.
    pub fn begin_copy(&mut self) -> Option<Vec<u16>> {
        if self.len() == 0 {
            self.copy_at = None;
        }
        self.copy_at.take_if(|at| *at <= Instant::now())?;
        Some(
            (0..)
                .zip(&self.partitions)
                .filter(|(_, one)| !one.held.is_empty())
                .map(|(partition, _)| partition)
                .collect(),
        )
    }

    /// Whatever is left has waited long enough, unless it came during that copy.
    pub fn end_copy(&mut self, pause: Duration) {
        self.copy_at.get_or_insert_with(|| Instant::now() + pause);
    }
}
