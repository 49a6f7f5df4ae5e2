//! The messages that could not be events.

use crate::{Backend, Disposal, Operator, Result, Staff, paged};
use futures_util::FutureExt;
use tallyhook_core::{TenantId, event::Rejected};

impl Backend {
    /// For a tenant that is being deleted, with all its names. RabbitMQ may be away if none is known to be there.
    pub(crate) async fn discard_rejected_of(&self, names: &[TenantId]) -> Result<()> {
        let is_its_own = |rejected: &Rejected| rejected.owner().is_some_and(|owner| names.contains(&owner));
        let listed = Vec::from_iter(self.store.rejected().await?.into_iter().filter(is_its_own).map(|one| one.id));
        match self.publisher.discard_rejected_of(names).await {
            Err(error) if listed.is_empty() => {
                tracing::warn!(%error, "a deleted tenant may have rejected messages left")
            }
            outcome => outcome?,
        }
        Ok(self.store.forget_rejected(&listed).await?)
    }
}

impl Staff {
    /// The newest first, from beyond the one with the id `after`.
    pub async fn rejected(&self, after: Option<&str>, limit: usize) -> Result<(Vec<Rejected>, Option<String>)> {
        let mut all = self.backend().store.rejected().await?;
        all.drain(..all.iter().position(|one| Some(&*one.id) == after).map_or(0, |index| index + 1));
        Ok(paged(all, limit, |one| one.id.clone()))
    }
}

impl Operator {
    /// Republishes or discards the rejected messages with these ids, or all. Returns how many there were.
    pub async fn dispose_of_rejected(&self, ids: Option<Vec<String>>, disposal: Disposal) -> Result<usize> {
        let backend = self.backend();
        let mut listed = backend.store.rejected().await?;
        listed.retain(|rejected| disposal.suits_any(&rejected.reason));
        let listed = Vec::from_iter(listed.into_iter().map(|rejected| rejected.id));
        let was_given_up =
            |name| async move { !backend.store.tenant_deleted_at(&name).await.is_ok_and(|at| at.0 == 0) }.boxed();
        let done = backend.publisher.dispose_of_rejected(ids.as_deref(), disposal, was_given_up).await?;
        let action = match disposal {
            Disposal::Republish => "rejected.republished",
            Disposal::Discard => "rejected.discarded",
        };
        self.actor().audit(action, None, &format!("{} messages", done.len())).await;
        // Whatever was asked for is now out of the queue, even if it was not found there.
        backend.store.forget_rejected(&ids.unwrap_or(listed)).await?;
        Ok(done.len())
    }
}
