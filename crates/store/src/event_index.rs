//! A tenant's events: listing and finding them, and reserving their ids.

use crate::{
    Account, Error, Reservation, Result, Store,
    events::{HashText, hash_text, unpack_event, unpack_record},
    schema::scripts,
};
use std::ops::RangeInclusive;
use tallyhook_core::{
    TenantId, Timestamp, archived::EventRecord, delivery::Numbered, ids::EventHash, tenant::Generation,
};

/// What came of a claim on an event's id.
pub struct Reserved {
    pub reservation: Reservation,
    /// If it is the caller's: when it was made, and for which tenant of that name.
    pub at: Timestamp,
    pub generation: Generation,
}

fn text(hash: EventHash) -> String {
    String::from_utf8_lossy(&hash_text(hash)).into()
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
        let heads = self.run(self.call(self.partition_of(tenant), script)).await?.value;
        Ok(heads.iter().filter_map(|head| unpack_event(head, false)).collect())
    }

    /// A caller may have made the hash up, so the event is checked to be this tenant's.
    pub async fn event(&self, tenant: &TenantId, hash: EventHash) -> Result<Option<EventRecord>> {
        let raw: Option<Vec<u8>> =
            self.run(self.read(self.partition_of(tenant), "GET", &format!("e:{}", text(hash)))).await?.value;
        let record = raw.and_then(|raw| unpack_record(&tenant.as_str().into(), &raw));
        Ok(record.filter(|record| EventHash::of(tenant.as_str(), &record.event.id) == hash))
    }

    /// Claims an id for the caller that `token` names.
    pub async fn reserve(&self, tenant: &TenantId, hash: EventHash, token: &[u8], force: bool) -> Result<Reserved> {
        let partition = self.partition_of(tenant);
        let script = scripts::Reserve {
            tenant: tenant.to_string(),
            hash: hash_text(hash).into(),
            token: token.into(),
            force,
            fingerprint: self.id_fingerprint(&hash_text(hash)).into(),
            limits: self.fresh_limits(partition).await,
        };
        let reply = self.run(self.call(partition, script)).await?.value;
        if reply.reservation == Reservation::OverShare {
            return Err(Error::OverShare(Account::Ids));
        }
        let generation = Generation::after(Timestamp(reply.deleted_at));
        Ok(Reserved { reservation: reply.reservation, at: Timestamp(reply.at), generation })
    }

    /// Names an id that is reserved, if its event is not numbered yet. Without a hash, the last that the tenant
    /// reserved.
    pub async fn awaited(&self, tenant: &TenantId, hash: Option<EventHash>) -> Result<Option<String>> {
        let spelled = match hash {
            Some(hash) => Some(text(hash)),
            None => {
                self.run(self.read(self.partition_of(tenant), "GET", &format!("last_reserved:{tenant}"))).await?.value
            }
        };
        let Some(spelled) = spelled else { return Ok(None) };
        Ok(self.is_awaited(tenant, &spelled).await?.then_some(spelled))
    }

    pub async fn is_awaited(&self, tenant: &TenantId, name: &str) -> Result<bool> {
        let Ok(hash) = HashText::try_from(name.as_bytes()) else { return Ok(false) };
        let fingerprint = self.id_fingerprint(&hash).into();
        let script = scripts::IsAwaited { tenant: tenant.to_string(), hash: name.into(), fingerprint };
        Ok(self.run(self.call(self.partition_of(tenant), script)).await?.value)
    }
}
