//! A tenant's events: listing, finding and erasing them, and reserving their ids.

use crate::{
    Reservation, Result, Store, Stored,
    events::{pack_body, restored_hash, spell, unpack_event, unpack_record},
    schema::{codec::Record, layouts::DeliveryKey, scripts},
};
use serde_json::json;
use std::ops::RangeInclusive;
use tallyhook_core::{
    TenantId, Timestamp,
    archived::{ERASED_PAYLOAD, Erasure, EventRecord},
    delivery::Numbered,
    ids::EventHash,
};

/// Each may be in a batch, which moves whole.
const ERASED_AT_ONCE: usize = 20;

fn text(hash: EventHash) -> String {
    String::from_utf8_lossy(&spell(hash)).into()
}

impl Store {
    /// Those in Redis with these positions, without their payloads.
    pub async fn events(
        &self,
        tenant: &TenantId,
        positions: RangeInclusive<u64>,
        descending: bool,
        limit: usize,
    ) -> Result<Vec<Numbered>> {
        let (low, high) = positions.into_inner();
        let script = scripts::ListEvents { tenant: tenant.to_string(), low, high, descending, limit };
        let heads = self.run(self.call(self.partition_of(tenant), script)).await?.value.heads;
        Ok(heads.iter().filter_map(|head| unpack_event(head, false)).collect())
    }

    /// A caller may have made the hash up, so the event is checked to be this tenant's.
    pub async fn event(&self, tenant: &TenantId, hash: EventHash) -> Result<Option<EventRecord>> {
        let raw: Option<Vec<u8>> =
            self.run(self.plain(self.partition_of(tenant), "GET", &format!("e:{}", text(hash)))).await?.value;
        let record = raw.and_then(|raw| unpack_record(&tenant.as_str().into(), &raw));
        Ok(record.filter(|record| EventHash::of(tenant.as_str(), &record.event.id) == hash))
    }

    /// Erases the responses to these deliveries, and the payload of their `event` if it is given. The payload goes
    /// last, so that no delivery is sent without it.
    pub async fn erase(
        &self,
        tenant: &TenantId,
        event: Option<&EventRecord>,
        deliveries: &[(&Stored, u64)],
    ) -> Result<()> {
        let hashes =
            |record: &EventRecord| [spell(EventHash::of(tenant.as_str(), &record.event.id)), restored_hash(record.key)];
        for some in deliveries.chunks(ERASED_AT_ONCE).chain(event.map(|_| &[][..])) {
            let last = event.filter(|_| some.is_empty());
            let named = some.iter().map(|(stored, number)| (stored.subscription.id.clone(), *number)).collect();
            let body = |record: &EventRecord| {
                pack_body(&Numbered { erased: true, ..record.event.clone() }, ERASED_PAYLOAD.as_bytes())
            };
            let script = scripts::Erase {
                deliveries: some
                    .iter()
                    .map(|(stored, number)| DeliveryKey { sid: stored.location.sid, number: *number }.to_bytes())
                    .collect(),
                tenant: tenant.to_string(),
                hashes: event.into_iter().flat_map(hashes).map(Vec::from).collect(),
                accepted: event.map_or(0, |record| record.event.accepted_at.0),
                body: last.map(body).unwrap_or_default(),
                erasure: json!(Erasure { event: last.map(|record| record.key), deliveries: named }).to_string(),
            };
            self.run_durably(self.call(self.partition_of(tenant), script)).await?;
        }
        Ok(())
    }

    /// Claims an id for the caller that `token` names. Also returns when the claim was made, if it is the caller's.
    pub async fn reserve(
        &self,
        tenant: &TenantId,
        hash: EventHash,
        token: &[u8],
        force: bool,
    ) -> Result<(Reservation, Timestamp)> {
        let script =
            scripts::Reserve { tenant: tenant.to_string(), hash: spell(hash).into(), token: token.into(), force };
        let reply = self.run(self.call(self.partition_of(tenant), script)).await?.value;
        Ok((reply.reservation.0, Timestamp(reply.at)))
    }

    /// Names an id that is reserved, if its event is not numbered yet. Without a hash, the last that the tenant reserved.
    pub async fn awaited(&self, tenant: &TenantId, hash: Option<EventHash>) -> Result<Option<String>> {
        let spelled = match hash {
            Some(hash) => Some(text(hash)),
            None => {
                self.run(self.plain(self.partition_of(tenant), "GET", &format!("last_reserved:{tenant}"))).await?.value
            }
        };
        let Some(spelled) = spelled else { return Ok(None) };
        Ok(self.is_awaited(tenant, &spelled).await?.then_some(spelled))
    }

    pub async fn is_awaited(&self, tenant: &TenantId, name: &str) -> Result<bool> {
        let script = scripts::IsAwaited { tenant: tenant.to_string(), hash: name.into() };
        Ok(self.run(self.call(self.partition_of(tenant), script)).await?.value.awaited)
    }
}
