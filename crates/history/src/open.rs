//! Opening both stores, and checking that they belong together.

use crate::{Error, History, Result};
use tallyhook_archive::{self as archive, Archive, Expectation};
use tallyhook_store::{self as store, Attachment, Phase, Store};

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

/// Fails if it was this installation's archive, and another has been since. False if that cannot be told yet.
async fn may_attach(store: &Store, archive: &Archive) -> Result<bool> {
    if store.attachment().await?.is_some() || store.detached().await?.is_none_or(|id| id == archive.id()) {
        return Ok(true);
    }
    let watermarks = archive.watermarks(store.partitions()).await?;
    if watermarks.iter().all(|watermark| watermark.mark.serial == 0) {
        return Ok(true);
    }
    // This Redis may be a backup from before that archive was attached, and about to be rebuilt from it.
    let is_open = store.statuses(&[0]).await.remove(0)?.phase == Phase::Open;
    if !is_open && watermarks.iter().any(|watermark| watermark.is_whole) { Ok(false) } else { Err(Error::Replaced) }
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
        history.attach().await?;
        Ok(history)
    }

    fn new(store: Store, archive: Option<Archive>) -> Self {
        Self { store, archive, serves_requests: false }
    }

    /// Has the partitions keep a journal for the archive, but for those that are being recovered.
    pub async fn attach(&self) -> Result<()> {
        let store = &self.store;
        let archive = self.needed_archive()?;
        if !may_attach(store, archive).await? {
            return Ok(());
        }
        catch_up(store, archive).await?;
        if !store.attach(Some(&Attachment { id: archive.id(), address: archive.address().into() })).await? {
            return Err(Error::OtherArchive("another address".into()));
        }
        // A process that has no archive may have added more meanwhile.
        catch_up(store, archive).await
    }

    /// Readies the archive for a partition's first copy, and begins that. `archived` is the last serial that has left
    /// its journal.
    pub async fn enrol(&self, partition: u16, archived: u64) -> Result<()> {
        self.needed_archive()?.enrol(partition, self.store.partitions(), archived).await?;
        self.store.seed(partition, true).await?;
        Ok(())
    }
}
