//! Readers who wait for a feed's next event. One task for each partition asks Redis on behalf of them all.

use crate::{Error, Kind, Result};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};
use tallyhook_core::{TenantId, health::lock};
use tallyhook_store::{Head, HeadsChecked, Store, Stored};
use tokio::sync::watch;

const LOOK_EVERY: Duration = Duration::from_millis(40);
/// A deletion leaves the partition's version as it is, so every head is checked once in this many looks.
const CHECK_ALL_EVERY: u64 = 100;
/// Many times what it costs Redis to check a head, so that readers get only a small share of its time.
const PAUSE_PER_HEAD: Duration = Duration::from_micros(60);
/// A tenant may have as many as are left, so never more than half.
const MOST_READERS: usize = 20_000;

/// The readers of one head.
struct Watch {
    /// Dropping it wakes them.
    readers: watch::Sender<()>,
    /// The partition's version when the head was last found not to have moved.
    checked_at: Option<u64>,
}

#[derive(Default)]
struct State {
    /// A partition is here for as long as its task runs.
    partitions: HashMap<u16, HashMap<Head, Watch>>,
    readers: HashMap<TenantId, usize>,
    total: usize,
}

#[derive(Clone)]
pub(crate) struct Waiting {
    store: Store,
    state: Arc<Mutex<State>>,
}

/// A reader's place among those who wait.
pub(crate) struct Seat<'a> {
    waiting: &'a Waiting,
    tenant: TenantId,
}

impl Waiting {
    pub fn new(store: Store) -> Self {
        Self { store, state: Arc::default() }
    }

    pub fn seat(&self, tenant: &TenantId) -> Result<Seat<'_>> {
        let mut state = lock(&self.state);
        if state.readers.get(tenant).copied().unwrap_or(0) + state.total >= MOST_READERS {
            return Err(Error::new(Kind::Throttled, "cannot be granted: too many readers are waiting").on("wait"));
        }
        *state.readers.entry(tenant.clone()).or_default() += 1;
        state.total += 1;
        Ok(Seat { waiting: self, tenant: tenant.clone() })
    }

    async fn watch(self, partition: u16) {
        let mut version = None;
        for look in 1_u64.. {
            let known = version.filter(|_| !look.is_multiple_of(CHECK_ALL_EVERY));
            let Some(heads) = self.due(partition, known) else { return };
            let checked = self.store.check_heads(partition, &heads).await.ok();
            version = checked.as_ref().and_then(|checked| checked.version);
            let partitions = self.wake(partition, &heads, checked);
            tokio::time::sleep(LOOK_EVERY.max(PAUSE_PER_HEAD * (heads.len() * partitions) as u32)).await;
        }
    }

    /// The heads that may have moved. `None` once no one waits.
    fn due(&self, partition: u16, version: Option<u64>) -> Option<Vec<Head>> {
        let mut state = lock(&self.state);
        let watches = state.partitions.get_mut(&partition)?;
        watches.retain(|_, watch| !watch.readers.is_closed());
        if watches.is_empty() {
            state.partitions.remove(&partition);
            return None;
        }
        let due = watches.iter().filter(|(_, watch)| version.is_none() || watch.checked_at != version);
        Some(due.map(|(head, _)| *head).collect())
    }

    /// Returns how many partitions are being watched.
    fn wake(&self, partition: u16, heads: &[Head], checked: Option<HeadsChecked>) -> usize {
        let mut state = lock(&self.state);
        let watches = state.partitions.entry(partition).or_default();
        match checked {
            Some(HeadsChecked { moved, version }) => {
                for head in moved {
                    watches.remove(&head);
                }
                for head in heads {
                    watches.entry(*head).and_modify(|watch| watch.checked_at = version);
                }
            }
            // Each finds out for itself what is wrong.
            None => watches.clear(),
        }
        state.partitions.len()
    }
}

impl Seat<'_> {
    /// Returns once the feed may have more than `head`.
    pub async fn until_beyond(&self, of: &Stored, head: u64) {
        let partition = of.location.partition;
        let mut moved = {
            let mut state = lock(&self.waiting.state);
            let watches = state.partitions.entry(partition).or_insert_with(|| {
                tokio::spawn(self.waiting.clone().watch(partition));
                HashMap::new()
            });
            let new = || Watch { readers: watch::Sender::new(()), checked_at: None };
            watches.entry((of.location.sid, head)).or_insert_with(new).readers.subscribe()
        };
        // Nothing is ever sent, so this ends when the sender is dropped.
        let _ = moved.changed().await;
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.waiting.state);
        state.total -= 1;
        match state.readers.get_mut(&self.tenant) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(state.readers.remove(&self.tenant)),
        }
    }
}
