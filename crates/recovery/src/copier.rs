//! Copies journals to the archive, for whoever in this process is waiting for that.

use crate::{Result, meters::Meters};
use std::{collections::BTreeMap, sync::Mutex, time::Duration};
use tallyhook_archive::{Archive, Written};
use tallyhook_broker::Notifier;
use tallyhook_core::{
    archived::Journal,
    health::{Part, lock},
    ids,
};
use tallyhook_history::History;
use tallyhook_store::{Error, Receipt, TRIM_FROM, TRIM_TO};
use tokio::sync::{Notify, watch};

const AFTER_FAILURE: Duration = Duration::from_millis(250);
/// Of journals in one transaction, so that a backlog goes through a narrow link a part at a time.
const BYTES_AT_ONCE: usize = 4 << 20;

pub(crate) struct Copier {
    history: History,
    notifier: Notifier,
    /// Names this process to Redis, which gives a journal to one reader at a time.
    name: String,
    /// By partition, the highest serial that is waited for.
    wanted: Mutex<BTreeMap<u16, u64>>,
    is_wanted: Notify,
    passes: watch::Sender<()>,
    health: Part,
    meters: Meters,
}

impl Copier {
    pub fn new(history: History, notifier: Notifier, meters: Meters) -> Self {
        Self {
            history,
            notifier,
            name: ids::random_text(12),
            wanted: Mutex::default(),
            is_wanted: Notify::new(),
            passes: watch::Sender::new(()),
            health: Part::new("archive"),
            meters,
        }
    }

    /// For the whole of these journals. What it returns changes after each pass.
    pub fn request(&self, partitions: &[u16]) -> watch::Receiver<()> {
        self.request_through(&Vec::from_iter(partitions.iter().map(|partition| (*partition, u64::MAX))))
    }

    /// The same for each up to a serial.
    pub fn request_through(&self, serials: &[(u16, u64)]) -> watch::Receiver<()> {
        let mut wanted = lock(&self.wanted);
        for (partition, serial) in serials {
            let highest = wanted.entry(*partition).or_default();
            *highest = (*highest).max(*serial);
        }
        self.is_wanted.notify_one();
        self.passes.subscribe()
    }

    pub async fn run(&self) {
        let Some(archive) = self.history.archive() else { return };
        loop {
            self.is_wanted.notified().await;
            let wanted = Vec::from_iter(std::mem::take(&mut *lock(&self.wanted)));
            let mut unfinished = Vec::new();
            let outcome = self.health.watch(self.pass(archive, &wanted, &mut unfinished).await);
            self.passes.send_replace(());
            if !unfinished.is_empty() {
                self.request_through(&unfinished);
            } else if outcome.is_none() {
                tokio::time::sleep(AFTER_FAILURE).await;
            }
        }
    }

    /// Copies the start of each journal, and lists those that have more. One that cannot be read holds up no other.
    async fn pass(&self, archive: &Archive, wanted: &[(u16, u64)], unfinished: &mut Vec<(u16, u64)>) -> Result<()> {
        archive.check_outage()?;
        let store = self.history.store();
        let mut reads = Vec::new();
        let mut failure = None;
        for read in store.journals(wanted, &self.name).await {
            match read {
                Ok((journal, _)) if journal.entries.is_empty() => {}
                Ok(read) => reads.push(read),
                Err(Error::Recovering) => {}
                Err(error) => failure = Some(error),
            }
        }
        let outcome = failure.map_or(Ok(()), |error| Err(error.into()));
        if reads.is_empty() {
            return outcome;
        }
        while !reads.is_empty() {
            let (journals, receipts) = reads.drain(..count_that_fits(&reads)).unzip();
            let with_more = self.copy(archive, journals, receipts).await?;
            unfinished.extend(wanted.iter().filter(|(partition, _)| with_more.contains(partition)));
        }
        // What has just been copied may be all that can make room.
        let partitions = &Vec::from_iter(wanted.iter().map(|(partition, _)| *partition));
        store.measure_if_stale(partitions).await;
        let is_short = |partition: &u16| store.last_memory(*partition).share() > TRIM_FROM;
        if partitions.iter().any(is_short) {
            self.meters.trimmed.inc_by(store.make_room(partitions, TRIM_TO, None).await);
        }
        outcome
    }

    /// Writes these in one transaction. Returns the partitions that have more.
    async fn copy(&self, archive: &Archive, journals: Vec<Journal>, receipts: Vec<Receipt>) -> Result<Vec<u16>> {
        let written = archive.write(&journals).await;
        let is_taken = |partition: u16| written.as_ref().is_ok_and(|written| !written.superseded.contains(&partition));
        let receipts = receipts.into_iter().map(|one| if is_taken(one.partition) { one } else { one.cancelled() });
        let trimmed = self.history.store().trim_journals(receipts.collect(), &self.name).await;
        let with_more = journals.iter().filter(|one| one.more && is_taken(one.partition));
        let with_more = with_more.map(|one| one.partition).collect();
        self.report(written?);
        self.notifier.notify(&trimmed?);
        Ok(with_more)
    }

    fn report(&self, Written { deliveries, refusals, .. }: Written) {
        self.meters.copied.inc_by(deliveries - deliveries.min(refusals.len() as u64));
        self.meters.refused.inc_by(refusals.len() as u64);
        if let Some(reason) = refusals.first() {
            tracing::error!(
                count = refusals.len(),
                reason,
                "PostgreSQL refused rows, which are kept in its table `refused`"
            );
        }
    }
}

/// How many of the first go in one transaction, which is at least one.
fn count_that_fits(reads: &[(Journal, Receipt)]) -> usize {
    let mut bytes = 0;
    let fits = |(journal, _): &&(Journal, Receipt)| {
        bytes += journal.bytes;
        bytes <= BYTES_AT_ONCE
    };
    reads.iter().take_while(fits).count().max(1)
}
