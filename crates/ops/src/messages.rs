//! Publishing for callers who must hear of a repeated id at once, and who read an event as soon as it is confirmed.
//! An id is reserved in Redis before its event goes to RabbitMQ.

use crate::{
    Access, Backend, Error, FullEvent, Idempotent, Kind, Look, Publish, Ran, Result, SDK_KEY_PREFIX,
    idempotency::{MESSAGE_REQUEST, event_id},
};
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};
use tallyhook_core::{
    Event, Span, TenantId, Timestamp,
    delivery::Numbered,
    event::Candidate,
    ids::{self, EventHash},
    tenant::Scope,
};
use tallyhook_store::{Reservation, Reserved};

/// Starts the id of an event whose message had none. An id that a caller of this API gives cannot hold a colon.
pub const UNNAMED_MESSAGE: &str = "svix:";
const WAIT_FOR_INTAKE: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_millis(4);

pub struct NewMessage<'a> {
    pub candidate: Candidate<'a>,
    /// Its idempotency key.
    pub key: Option<&'a str>,
}

/// What is kept of a reply to a message. It leaves out the payload, which may be large, and may be erased.
#[derive(Serialize, Deserialize)]
struct Receipt {
    id: String,
    kind: String,
    channels: Vec<String>,
    published_at: Timestamp,
}

impl Receipt {
    fn of(event: &Numbered) -> Vec<u8> {
        let receipt = Self {
            id: event.id.to_string(),
            kind: event.kind.to_string(),
            channels: event.channels.clone(),
            published_at: event.published_at,
        };
        serde_json::json!(receipt).to_string().into()
    }
}

fn as_published(event: &Event, published_at: Timestamp) -> Numbered {
    Numbered {
        id: event.id.as_str().into(),
        kind: event.kind.as_str().into(),
        channels: event.channels.clone(),
        payload: event.payload.as_str().into(),
        published_at,
        ..Numbered::default()
    }
}

impl Access<Publish> {
    /// Returns the event that it published, or that the same actor published before with the same key.
    pub async fn publish_message(&self, NewMessage { candidate, key }: NewMessage<'_>) -> Result<Numbered> {
        let request = match key {
            // It is random, so it is no other actor's, and its retry may span the upgrade.
            Some(key) if key.starts_with(SDK_KEY_PREFIX) && self.actor().is_older_key() => key.into(),
            Some(key) => self.actor().own_key(key),
            None => ids::random_text(22),
        };
        let made_up = event_id(UNNAMED_MESSAGE, &request, 0);
        let event = self.check_event(Candidate { id: candidate.id.or(Some(&made_up)), ..candidate })?;
        // Tokens share their keys, so the earlier message may be another's.
        let is_blind = self.actor().tenant().is_none() && !self.actor().may(Scope::Read);
        let own = is_blind.then(|| as_published(&event, Timestamp(0)));
        let published = self.publish_once(event, request, key).await?;
        Ok(match own {
            Some(own) => Numbered { id: published.id, published_at: published.published_at, ..own },
            None => published,
        })
    }

    async fn publish_once(&self, event: Event, request: String, key: Option<&str>) -> Result<Numbered> {
        // A key that an SDK made up comes again only within seconds, which the id's reservation covers.
        let Some(key) = key.filter(|key| !key.starts_with(SDK_KEY_PREFIX)) else {
            return self.reserve_and_publish(event, &request).await;
        };
        let access = self.clone();
        let work = async move {
            let published = access.reserve_and_publish(event, &request).await;
            let receipt = published.as_ref().ok().map(Receipt::of);
            (published, receipt)
        };
        let once = Idempotent { tenant: Some(self.tenant().clone()), request: MESSAGE_REQUEST.into(), key: key.into() };
        match self.actor().once(once, work).await? {
            Ran::Now(published) => published,
            Ran::Earlier(receipt) => self.published_before(&receipt).await,
        }
    }

    async fn published_before(&self, receipt: &[u8]) -> Result<Numbered> {
        let unreadable = |_| Error::new(Kind::Internal, "a kept reply cannot be read");
        let Receipt { id, kind, channels, published_at } = serde_json::from_slice(receipt).map_err(unreadable)?;
        let hash = EventHash::of(self.tenant().as_str(), &id);
        // Once it is forgotten, its id may be another event's.
        let found = self.backend().awaited_event(self.tenant(), hash).await?;
        let own = found.map(|found| found.event).filter(|event| event.published_at == published_at);
        Ok(own.unwrap_or(Numbered { id: id.into(), kind: kind.into(), channels, published_at, ..Numbered::default() }))
    }

    async fn reserve_and_publish(&self, event: Event, request: &str) -> Result<Numbered> {
        let backend = self.backend();
        let hash = EventHash::of(self.tenant().as_str(), &event.id);
        let is_made_up = event.id.starts_with(UNNAMED_MESSAGE);
        let used = || Error::conflict("is that of an earlier message").on("eventId");
        let Some(Reserved { at: published_at, generation, .. }) = backend.reserve(self.tenant(), hash, request).await?
        else {
            // Only the same request makes up the same id.
            let earlier = if is_made_up { backend.history.event(self.tenant(), hash).await? } else { None };
            return earlier.map(|record| FullEvent::from(record).event).ok_or_else(used);
        };
        if !is_made_up && backend.was_archived_before(self.tenant(), hash, published_at).await? {
            return Err(used());
        }
        let published = as_published(&event, published_at);
        backend
            .publisher
            .events([Event { published_at: Some(published_at), generation: Some(generation), ..event }])
            .await?;
        Ok(published)
    }
}

impl<R: Look> Access<R> {
    /// Waits a moment for the tenant's latest message to be numbered.
    pub async fn await_intake(&self) -> Result<()> {
        self.backend().await_intake(self.tenant(), None).await.map(drop)
    }

    /// Waits a moment for it, if it is on its way through RabbitMQ.
    pub async fn awaited_event(&self, hash: EventHash) -> Result<Option<FullEvent>> {
        let mut found = self.backend().awaited_event(self.tenant(), hash).await?;
        found.iter_mut().for_each(|found| self.hide_if_canceled(&mut found.event));
        Ok(found)
    }
}

impl Backend {
    /// `None` if another event has the id.
    async fn reserve(&self, tenant: &TenantId, hash: EventHash, request: &str) -> Result<Option<Reserved>> {
        let token = &ids::digest(&[request.as_bytes()])[..8];
        let mut claim = self.store.reserve(tenant, hash, token, false).await?;
        if claim.reservation == Reservation::Contested {
            // The other request may have died before it published. If not, intake still drops the second.
            self.await_intake(tenant, Some(hash)).await?;
            claim = self.store.reserve(tenant, hash, token, true).await?;
        }
        Ok((claim.reservation == Reservation::Own).then_some(claim))
    }

    /// False if the archive is away, since that must not stop publishing.
    async fn was_archived_before(&self, tenant: &TenantId, hash: EventHash, time: Timestamp) -> Result<bool> {
        let Some(archive) = self.history.archive_for(tenant) else { return Ok(false) };
        let Ok(Some(old)) = archive.event(tenant.as_str(), hash).await else { return Ok(false) };
        let deleted_at = self.store.tenant_deleted_at(tenant).await?;
        Ok((deleted_at + Span(1)..time).contains(&old.event.accepted_at))
    }

    /// Waits for a reserved event, or else the tenant's latest, to be numbered. False if it still is not.
    async fn await_intake(&self, tenant: &TenantId, hash: Option<EventHash>) -> Result<bool> {
        let Some(awaited) = self.store.awaited(tenant, hash).await? else { return Ok(true) };
        let began = Instant::now();
        let mut pause = FIRST_PAUSE;
        while began.elapsed() < WAIT_FOR_INTAKE {
            tokio::time::sleep(pause).await;
            if !self.store.is_awaited(tenant, &awaited).await? {
                return Ok(true);
            }
            pause += pause / 2;
        }
        Ok(false)
    }

    async fn awaited_event(&self, tenant: &TenantId, hash: EventHash) -> Result<Option<FullEvent>> {
        if let Some(found) = self.history.event(tenant, hash).await? {
            return Ok(Some(found.into()));
        }
        if !self.await_intake(tenant, Some(hash)).await? {
            return Err(Error::intake_is_behind("the event is still in RabbitMQ's queue; try again"));
        }
        Ok(self.history.event(tenant, hash).await?.map(FullEvent::from))
    }
}
