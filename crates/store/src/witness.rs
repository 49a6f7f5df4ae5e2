//! What this process has seen of each partition. It passes that to every script, so that a Redis which has gone back in
//! time is closed by the first call that it gets.

use crate::{
    Result, Store,
    schema::{codec::Record, layouts},
};
use futures_util::future::BoxFuture;
use std::sync::{Mutex, OnceLock};
use tallyhook_core::{health::lock, recovery::Mark};
use tokio::sync::{Notify, watch};

/// A partition numbers no more events than this beyond the count that RabbitMQ has. It bounds a hole.
pub const UNWITNESSED_EVENTS: u64 = 4096;

/// Waits until a partition's journal is safe up to a mark.
pub type Securer = Box<dyn Fn(u16, Mark, Safety) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// What a change waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Safety {
    /// The archive, unless that is stuck.
    Usual,
    /// The archive, even if it is far behind. The wait still ends, so the caller checks how it did.
    Archived,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Standing {
    /// The highest from any source.
    pub seen: Mark,
    /// Up to this serial, by Redis's own word, its loss can do no unseen harm.
    pub safe: u64,
    /// The count of events that RabbitMQ is known to have.
    witnessed: u64,
}

pub(crate) struct Witness {
    standings: Mutex<Vec<Standing>>,
    terms: watch::Sender<()>,
    is_needed: Notify,
    securer: OnceLock<Securer>,
}

impl Witness {
    pub fn new(partitions: u16) -> Self {
        Self {
            standings: Mutex::new(vec![Standing::default(); partitions.into()]),
            terms: watch::Sender::new(()),
            is_needed: Notify::new(),
            securer: OnceLock::new(),
        }
    }
}

pub(crate) fn unpack_mark(raw: Vec<u8>) -> Mark {
    let layouts::Mark { term, serial, archived, waived, numbered, last_sid } =
        Record::from_bytes(&raw).unwrap_or_default();
    Mark { term, serial, archived, waived, numbered, last_sid }
}

pub(crate) fn pack_mark(Mark { term, serial, archived, waived, numbered, last_sid }: Mark) -> Vec<u8> {
    layouts::Mark { term, serial, archived, waived, numbered, last_sid }.to_bytes()
}

impl Store {
    /// By partition.
    pub fn standings(&self) -> Vec<Standing> {
        lock(&self.shared.witness.standings).clone()
    }

    pub fn standing(&self, partition: u16) -> Standing {
        lock(&self.shared.witness.standings)[usize::from(partition)]
    }

    /// Notes what another process, or the archive, has seen.
    pub fn learn(&self, partition: u16, mark: Mark) {
        self.update(partition, mark, 0);
    }

    /// The same for what Redis itself has answered.
    pub(crate) fn observe(&self, partition: u16, mark: Mark) {
        self.update(partition, mark, mark.archived.max(mark.waived));
    }

    fn update(&self, partition: u16, mark: Mark, safe: u64) {
        let witness = &self.shared.witness;
        let mut standings = lock(&witness.standings);
        let Some(standing) = standings.get_mut(usize::from(partition)) else { return };
        if mark.term > standing.seen.term {
            standing.safe = 0;
            witness.terms.send_replace(());
        }
        standing.seen = standing.seen.highest(mark);
        if mark.term == standing.seen.term {
            standing.safe = standing.safe.max(safe);
        }
    }

    /// Changes whenever a partition has a new term.
    pub fn watch_terms(&self) -> watch::Receiver<()> {
        self.shared.witness.terms.subscribe()
    }

    /// Takes, for each partition, the count of events that RabbitMQ has.
    pub fn set_witnessed(&self, counts: impl IntoIterator<Item = u64>) {
        lock(&self.shared.witness.standings).iter_mut().zip(counts).for_each(|(one, count)| one.witnessed = count);
    }

    /// The most events that a partition may have numbered after the next call.
    pub(crate) fn ceiling(&self, partition: u16) -> u64 {
        let Standing { seen, witnessed, .. } = self.standing(partition);
        if seen.numbered >= witnessed + UNWITNESSED_EVENTS / 2 {
            self.shared.witness.is_needed.notify_one();
        }
        witnessed + UNWITNESSED_EVENTS
    }

    /// Returns once numbering will soon have to wait for RabbitMQ to be told.
    pub async fn needs_witness(&self) {
        self.shared.witness.is_needed.notified().await;
    }

    /// From now on, a change to settings returns only once `securer` has.
    pub fn secure_with(&self, securer: Securer) {
        self.shared.witness.securer.get_or_init(|| securer);
    }

    pub async fn secure(&self, partition: u16, mark: Mark, safety: Safety) -> Result<()> {
        match self.shared.witness.securer.get() {
            Some(securer) => securer(partition, mark, safety).await,
            None => Ok(()),
        }
    }
}
