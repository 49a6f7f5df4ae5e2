//! Spreads backlogs over deliverers. Whoever frees a slot in a subscription's window is the first to
//! see it free, and so would keep a backlog for ever. Now and then it stands back from a partition and
//! lets the jobs queue choose; a deliverer that is overloaded is slow to answer, and so gets less.

use std::{collections::BTreeSet, time::Duration};
use tokio::time::Instant;

const EVERY: Duration = Duration::from_millis(100);
/// Ample for a job to go round. If no one has taken the work by then, it is taken back.
const FOR: Duration = Duration::from_millis(25);

pub(crate) struct Sharing {
    partitions: BTreeSet<u16>,
    picked_at: Instant,
}

impl Sharing {
    pub fn new() -> Self {
        Self { partitions: BTreeSet::new(), picked_at: Instant::now() }
    }

    /// Stands back from about a quarter of the busy partitions, if it is time.
    pub fn pick(&mut self, busy: impl Iterator<Item = u16>) {
        if self.partitions.is_empty() && self.picked_at.elapsed() >= EVERY {
            self.picked_at = Instant::now();
            self.partitions = busy.filter(|_| tallyhook_core::ids::random_bytes::<1>()[0] < 64).collect();
        }
    }

    pub fn stands_back(&self, partition: u16) -> bool {
        self.partitions.contains(&partition)
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.partitions.is_empty()).then(|| self.picked_at + FOR)
    }

    /// Ends it for the partitions whose job came back here. Once time is up, returns the rest.
    pub fn take_back(&mut self, woken: &BTreeSet<u16>) -> BTreeSet<u16> {
        self.partitions.retain(|partition| !woken.contains(partition));
        if self.picked_at.elapsed() >= FOR { std::mem::take(&mut self.partitions) } else { BTreeSet::new() }
    }
}
