//! Idempotency keys. A retry with the same key gets the first reply, and does nothing twice.

use crate::{Actor, Error, Kind, Result};
use std::time::{Duration, Instant};
use tallyhook_core::{
    TenantId,
    ids::{self, EventHash},
    limits,
};
use tallyhook_store::{Earlier, Payer};

/// Starts the keys that Svix's SDKs make up for every request. They use one again only within seconds.
pub const SDK_KEY_PREFIX: &str = "auto_";
/// The `request` of one that publishes a message.
pub(crate) const MESSAGE_REQUEST: &str = "message";
const WAIT_FOR_TWIN: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(25);

/// What makes two of an actor's requests the same one.
pub struct Idempotent {
    /// Whom it is about, if it is about one tenant.
    pub tenant: Option<TenantId>,
    /// What it asks for, such as its URL.
    pub request: String,
    pub key: String,
}

pub enum Ran<T> {
    Now(T),
    /// With the reply that was kept then.
    Earlier(Vec<u8>),
}

/// The same for the same key, so that intake drops the repeat.
pub(crate) fn event_id(prefix: &str, key: &str, index: usize) -> String {
    let digest = ids::digest(&[b"idempotency key", key.as_bytes(), &(index as u64).to_be_bytes()]);
    format!("{prefix}{}", hex::encode(&digest[..12]))
}

impl Actor {
    /// Another key's or link's is another request, even if it is spelled the same. Tokens share theirs, so that a
    /// retry may span a rotation.
    pub(crate) fn own_key(&self, key: &str) -> String {
        if self.tenant().is_some() { format!("{}\n{key}", self.identity()) } else { key.into() }
    }

    /// Whether it is a key from before format 3, whose retries may span the upgrade.
    pub(crate) fn is_older_key(&self) -> bool {
        self.key().is_some_and(|key| key.nonce.is_empty())
    }

    /// For an event that has no id of its own. `index` is its place in the request.
    pub fn event_id_for(&self, key: &str, index: usize) -> String {
        // An older key's events keep the ids that they have always had.
        let key = if self.is_older_key() { key.into() } else { self.own_key(key) };
        event_id("evt_", &key, index)
    }

    /// Runs `work`, unless it has run before. Beside its result, it gives the reply to keep, if it succeeded.
    pub async fn once<T: Send + 'static>(
        &self,
        Idempotent { tenant, request, key }: Idempotent,
        work: impl Future<Output = (T, Option<Vec<u8>>)> + Send + 'static,
    ) -> Result<Ran<T>> {
        if key.len() > limits::NAME_BYTES {
            return Err(Error::invalid("Idempotency-Key", format!("may have up to {} bytes", limits::NAME_BYTES)));
        }
        // A tenant that is made again must not be answered for by the one that was deleted.
        let subject = match &tenant {
            Some(name) => Some(self.backend.store.resolve(name).await?),
            None => None,
        };
        let about =
            subject.as_ref().map(|found| format!("{} {}", found.tenant, found.generation.0)).unwrap_or_default();
        let token = format!("{}\n{about}\n{request}\n{key}", self.identity());
        let payer = match (self.tenant(), subject) {
            (Some(own), _) => Payer::Caller(own.clone()),
            // Those of messages are small and very many, so they are bounded by their number over all tenants.
            (None, Some(subject)) if request != MESSAGE_REQUEST => Payer::Subject(subject.tenant),
            (None, _) => Payer::Admin,
        };
        if let Some(reply) = self.claim(&payer, &token).await? {
            return Ok(Ran::Earlier(reply));
        }
        let store = self.backend.store.clone();
        let run = async move {
            let (result, reply) = work.await;
            let outcome = match reply {
                Some(reply) => store.keep_reply(&payer, &token, &reply).await,
                None => store.release_reply(&payer, &token).await,
            };
            if let Err(error) = outcome {
                tracing::warn!(%error, "the reply for an idempotency key could not be stored");
            }
            Ran::Now(result)
        };
        // In a task of its own, which goes on if the client hangs up: that is when the client will try again.
        tokio::spawn(run).await.map_err(|_| Error::new(Kind::Internal, "the request failed"))
    }

    /// The earlier reply, or `None` if this request is the first.
    async fn claim(&self, payer: &Payer, token: &str) -> Result<Option<Vec<u8>>> {
        let began = Instant::now();
        loop {
            match self.backend.store.claim_reply(payer, token).await? {
                Earlier::None => return Ok(None),
                Earlier::Replied(reply) => return Ok(Some(reply)),
                Earlier::Running if began.elapsed() < WAIT_FOR_TWIN => tokio::time::sleep(LOOK_EVERY).await,
                Earlier::Running => {
                    return Err(Error::conflict("a request with this Idempotency-Key is still running; try again")
                        .coded("request_in_progress"));
                }
            }
        }
    }

    /// A reply from before the upgrade to format 3, when they were kept under the Authorization header.
    pub async fn reply_from_format_2(&self, authorization: &str, once: &Idempotent) -> Result<Option<Vec<u8>>> {
        let store = &self.backend.store;
        let token = format!("{authorization}\n{}\n{}", once.request, once.key);
        let Some(reply) = store.format_2_reply(&token).await? else { return Ok(None) };
        let is_new_key = self.key().is_some_and(|key| !key.nonce.is_empty());
        let is_new_tenant = match &once.tenant {
            Some(tenant) => store.tenant_deleted_at(tenant).await?.0 > 0,
            None => false,
        };
        Ok((!is_new_key && !is_new_tenant).then_some(reply))
    }

    /// Whether such a reply may still show its event's payload.
    pub async fn payload_is_kept(&self, tenant: &TenantId, event: EventHash) -> Result<bool> {
        Ok(self.backend.history.event(tenant, event).await?.is_some_and(|record| !record.event.erased))
    }
}
