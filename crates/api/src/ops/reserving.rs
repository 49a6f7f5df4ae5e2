//! Publishing for callers who must hear of a repeated id at once, and who read an event as soon as it is confirmed.
//! An id is reserved in Redis before its event goes to RabbitMQ.

use crate::{
    App,
    fault::{Fault, Result},
};
use axum::http::StatusCode;
use std::time::{Duration, Instant};
use tallyhook_core::{
    Event, Span, TenantId, Timestamp,
    archived::EventRecord,
    ids::{self, EventHash},
};
use tallyhook_store::Reservation;

const WAIT_FOR_INTAKE: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_millis(4);

impl App {
    /// Returns the event's time, or `None` if another event has its id. A request that comes again with the same `key`
    /// is no other. An id that is not the caller's `own` was made from that key a moment ago.
    pub async fn publish_once(&self, event: Event, key: &str, own: bool) -> Result<Option<Timestamp>> {
        let (tenant, token) = (&event.tenant, &ids::digest(&[key.as_bytes()])[..8]);
        let hash = EventHash::of(tenant.as_str(), &event.id);
        let mut claim = self.store.reserve(tenant, hash, token, false).await?;
        if claim.0 == Reservation::Contested {
            // The other request may have died before it published. If not, intake still drops the second.
            self.await_intake(tenant, Some(hash)).await?;
            claim = self.store.reserve(tenant, hash, token, true).await?;
        }
        let (Reservation::Own, at) = claim else { return Ok(None) };
        // An archive that is away must not stop publishing.
        if own
            && let Some(archive) = self.history.archive()
            && let Ok(Some(old)) = archive.event(tenant.as_str(), hash).await
            && (self.store.tenant_deleted_at(tenant).await? + Span(1)..at).contains(&old.event.accepted_at)
        {
            return Ok(None);
        }
        self.publish(vec![Event { published_at: Some(at), ..event }]).await?;
        Ok(Some(at))
    }

    /// Waits for a reserved event, or else the tenant's latest, to be numbered. False if it still is not.
    pub async fn await_intake(&self, tenant: &TenantId, hash: Option<EventHash>) -> Result<bool> {
        let Some(awaited) = self.store.awaited(tenant, hash).await? else { return Ok(true) };
        let (began, mut pause) = (Instant::now(), FIRST_PAUSE);
        while began.elapsed() < WAIT_FOR_INTAKE {
            tokio::time::sleep(pause).await;
            if !self.store.is_awaited(tenant, &awaited).await? {
                return Ok(true);
            }
            pause += pause / 2;
        }
        Ok(false)
    }

    pub async fn awaited_event(&self, tenant: &TenantId, hash: EventHash) -> Result<Option<EventRecord>> {
        if let Some(found) = self.history.event(tenant, hash).await? {
            return Ok(Some(found));
        }
        if !self.await_intake(tenant, Some(hash)).await? {
            return Err(Fault::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the event is still in RabbitMQ's queue; try again",
            ));
        }
        Ok(self.history.event(tenant, hash).await?)
    }
}
