//! Checking that a process's settings name the archive that Redis has recorded.

use crate::{Error, History, Result};
use tallyhook_archive::{self as archive, Archive, Config};
use tallyhook_store::{Attachment, Store};

impl History {
    /// Attaches the archive if the installation has none yet.
    pub async fn open(store: Store, config: Option<&Config>) -> Result<Self> {
        let recorded = store.attachment().await?;
        let Some(config) = config else {
            return recorded.map_or(Ok(Self { store, archive: None }), |_| Err(Error::NotConfigured));
        };
        let address = config.address.label().to_owned();
        let id = match (Archive::prepare(config).await, &recorded) {
            (Ok(server), _) => server.id,
            // It has been reached at this very address, so this is an outage and not a wrong setting.
            (Err(error @ (archive::Error::Unavailable(_) | archive::Error::Failed(_))), Some(recorded))
                if recorded.address == address =>
            {
                tracing::warn!("{error}. Deliveries go on, and Redis holds their history until it is back");
                recorded.id.clone()
            }
            (Err(error), _) => return Err(error.into()),
        };
        let attachment = Attachment { id, address };
        if !store.attach(Some(&attachment)).await? {
            return Err(Error::OtherArchive(recorded.map_or("another address".into(), |other| other.address)));
        }
        Ok(Self { store, archive: Some(Archive::new(config.clone(), &attachment.id)) })
    }
}
