//! The partitions that have failed. Each is left alone until a probe finds that it takes a write again.

use std::{collections::BTreeMap, time::Duration};
use tallyhook_store::{Error, Store};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

struct Outage {
    error: Error,
    is_probed: bool,
}

pub(crate) struct Outages {
    /// A connection of its own, so that a partition that hangs is never waited for on the usual one.
    prober: Store,
    by_partition: BTreeMap<u16, Outage>,
}

impl Outages {
    pub fn new(store: &Store) -> Self {
        Self { prober: store.on_own_connection(), by_partition: BTreeMap::new() }
    }

    /// Returns a probe to run, unless one is running.
    pub fn begin(&mut self, partition: u16, error: Error) -> Option<impl Future<Output = Result<(), Error>> + use<>> {
        let needs_probe = !self.is_resting(partition);
        let is_full = error == Error::Full;
        let prober = self.prober.clone();
        self.by_partition.insert(partition, Outage { error, is_probed: true });
        needs_probe.then_some(async move {
            tokio::time::sleep(RETRY_PAUSE).await;
            if is_full { Ok(()) } else { prober.check_partition(partition).await }
        })
    }

    /// The partition may be tried again, but counts as failed until it has taken something.
    pub fn end_probe(&mut self, partition: u16) {
        self.by_partition.entry(partition).and_modify(|outage| outage.is_probed = false);
    }

    pub fn end(&mut self, partition: u16) {
        self.by_partition.remove(&partition);
    }

    pub fn is_resting(&self, partition: u16) -> bool {
        self.by_partition.get(&partition).is_some_and(|outage| outage.is_probed)
    }

    pub fn errors(&self) -> impl Iterator<Item = &Error> {
        self.by_partition.values().map(|outage| &outage.error)
    }
}
