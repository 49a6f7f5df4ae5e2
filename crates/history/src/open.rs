//! Opening both stores, and checking that they belong together.

use crate::{Error, History, Result};
use tallyhook_archive::{self as archive, Archive, Expectation};
use tallyhook_store::{self as store, Attachment, Store};

/// What the archive must have, by all that this process has seen.
fn expectation(store: &Store) -> Expectation {
    let store = store.clone();
    let epoch = store.epoch().into();
    Expectation { epoch, serials: Box::new(move || store.standings().iter().map(|one| one.seen.archived).collect()) }
}

/// Tells an archive of what was erased or deleted while it was detached, before anything is read from it.
async fn catch_up(store: &Store, archive: &Archive) -> Result<()> {
    for partition in 0..store.partitions() {
        while let Some(missed) = store::unless_recovering(store.missed(partition).await)?.flatten() {
            archive.catch_up(&missed.changes).await?;
            store.clear_missed(missed).await?;
        }
    }
    Ok(())
}

/// Whether it was this installation's archive, and another has been since.
async fn is_replaced(store: &Store, archive: &Archive, detached: Option<String>) -> Result<bool> {
    if detached.is_none_or(|id| id == archive.id()) {
        return Ok(false);
    }
    Ok(archive.watermarks(store.partitions()).await?.iter().any(|watermark| watermark.mark.serial > 0))
}

impl History {
    /// Attaches the archive if the installation has none yet. Partitions that the archive can rebuild may be lost.
    pub async fn open(redis: store::Config, postgres: Option<&archive::Config>) -> Result<Self> {
        let recorded = Store::attachment_of(&redis).await?;
        let Some(config) = postgres else {
            let store = Store::open(redis).await?;
            return recorded.map_or(Ok(Self::new(store, None)), |_| Err(Error::NotConfigured));
        };
        let address = config.address.label().to_owned();
        let (id, identity) = match (Archive::prepare(config).await, &recorded) {
            (Ok(server), _) => (server.id, server.identity),
            // It has been reached at this very address, so this is an outage and not a wrong setting.
            (
                Err(error @ (archive::Error::Unavailable(_) | archive::Error::Failed(_) | archive::Error::DiskFull(_))),
                Some(recorded),
            ) if recorded.address == address => {
                tracing::warn!("{error}. Deliveries go on, and Redis holds their history until it is back");
                (recorded.id.clone(), None)
            }
            (Err(error), _) => return Err(error.into()),
        };
        if let Some(other) = recorded.as_ref().filter(|recorded| recorded.id != id) {
            return Err(Error::OtherArchive(other.address.clone()));
        }
        let store = Store::open_with(redis, true, identity.as_ref()).await?;
        if recorded.is_none() && identity.is_some_and(|identity| identity.epoch != store.epoch()) {
            return Err(Error::OtherInstallation);
        }
        let archive = Archive::new(config.clone(), &id, expectation(&store));
        let history = Self::new(store, Some(archive));
        Ok(Self { was_attached_at_start: history.attach().await?, ..history })
    }

    fn new(store: Store, archive: Option<Archive>) -> Self {
        Self { store, archive, serves_requests: false, was_attached_at_start: true }
    }

    pub fn was_attached_at_start(&self) -> bool {
        self.was_attached_at_start
    }

    /// Has every partition keep a journal for the archive. False if some are being recovered, and must be told later.
    pub async fn attach(&self) -> Result<bool> {
        let store = &self.store;
        let archive = self.needed_archive()?;
        if store.attachment().await?.is_none() {
            let Some(detached) = store::unless_recovering(store.detached().await)? else { return Ok(false) };
            if is_replaced(store, archive, detached).await? {
                return Err(Error::Replaced);
            }
        }
        catch_up(store, archive).await?;
        let attachment = Attachment { id: archive.id(), address: archive.address().into() };
        let outcome = store::unless_recovering(store.attach(Some(&attachment)).await)?;
        if outcome == Some(false) {
            return Err(Error::OtherArchive("another address".into()));
        }
        // A process that has no archive may have added more meanwhile.
        catch_up(store, archive).await?;
        Ok(outcome.is_some())
    }

    /// Readies the archive for a partition's first copy, and begins that. `archived` is the last serial that has left
    /// its journal.
    pub async fn enrol(&self, partition: u16, archived: u64) -> Result<()> {
        self.needed_archive()?.enrol(partition, self.store.partitions(), archived).await?;
        self.store.seed(partition, true).await?;
        Ok(())
    }
}
