//! The deliveries that an event lists: finding them, and erasing what they hold.

use crate::{
    Entry, Result, Store, Stored,
    events::{deliveries_of, hash_text, pack_body, restored_hash},
    log::read_entry,
    schema::{
        codec::Record,
        layouts::{Delivery, DeliveryKey},
        scripts,
    },
};
use serde_json::json;
use tallyhook_core::{
    TenantId,
    archived::{ERASED_PAYLOAD, Erasure, EventRecord},
    delivery::{Numbered, Status},
    ids::EventHash,
    recovery::Mark,
};

const FOUND_AT_ONCE: usize = 100;
/// Each may be in a batch, which moves whole.
const ERASED_AT_ONCE: usize = 20;

pub struct Listed {
    pub of: Stored,
    pub number: u64,
    /// `None` if it has not been found.
    pub entry: Option<Entry>,
}

impl Listed {
    fn key(&self) -> Vec<u8> {
        DeliveryKey { sid: self.of.location.sid, number: self.number }.to_bytes()
    }

    fn is_pending(&self) -> bool {
        self.entry.as_ref().is_some_and(|entry| entry.status == Status::Pending)
    }
}

/// Those under which Redis may have it.
fn hashes(record: &EventRecord) -> [Vec<u8>; 2] {
    [hash_text(EventHash::of(&record.tenant, &record.event.id)), restored_hash(record.key)].map(Vec::from)
}

impl Store {
    /// All but those of deleted subscriptions, each with its entry if Redis has that.
    pub async fn listed_by(&self, tenant: &TenantId, record: &EventRecord) -> Result<Vec<Listed>> {
        let partition = self.partition_of(tenant);
        let hashes = hashes(record);
        let is_another_events =
            |raw: &Vec<u8>| Delivery::from_bytes(raw).is_some_and(|one| !hashes.contains(&one.event.into()));
        let mut listed = Vec::new();
        for some in Vec::from_iter(deliveries_of(record)).chunks(FOUND_AT_ONCE) {
            let deliveries = some.iter().map(|&(sid, number)| DeliveryKey { sid, number }.to_bytes()).collect();
            let script = scripts::FindDeliveries { tenant: tenant.to_string(), deliveries };
            let found = self.run(self.call(partition, script)).await?.value;
            for ((&(_, number), description), raw) in some.iter().zip(found.descriptions).zip(found.records) {
                let of = description.and_then(|raw| self.read_description(partition, &raw).ok());
                if let Some(of) = of.filter(|_| !raw.as_ref().is_some_and(is_another_events)) {
                    let entry = raw.and_then(|raw| read_entry(number, &raw, Some(record.event.clone())));
                    listed.push(Listed { of, number, entry });
                }
            }
        }
        Ok(listed)
    }

    /// Erases the responses to these deliveries, and the payload of their `event` if it is given. The payload goes
    /// last, so that no delivery is sent without it. The archive has all this once it is as far as the mark.
    pub async fn erase(&self, tenant: &TenantId, event: Option<&EventRecord>, deliveries: &[Listed]) -> Result<Mark> {
        self.end_deliveries(tenant, event, deliveries, false).await
    }

    /// The same as erasing it, but its payload and the responses stay.
    pub async fn cancel(&self, tenant: &TenantId, event: &EventRecord, deliveries: &[Listed]) -> Result<Mark> {
        self.end_deliveries(tenant, Some(event), deliveries, true).await
    }

    async fn end_deliveries(
        &self,
        tenant: &TenantId,
        event: Option<&EventRecord>,
        deliveries: &[Listed],
        cancels: bool,
    ) -> Result<Mark> {
        let body = |record: &EventRecord| {
            pack_body(
                &Numbered { erased: true, keeps_payload: false, ..record.event.clone() },
                ERASED_PAYLOAD.as_bytes(),
            )
        };
        let mut mark = Mark::default();
        for some in deliveries.chunks(ERASED_AT_ONCE).chain(event.map(|_| &[][..])) {
            let named = some.iter().map(|one| (one.of.subscription.id.clone(), one.number)).collect();
            let script = scripts::Erase {
                deliveries: some.iter().map(Listed::key).collect(),
                pending: some.iter().map(|one| u8::from(one.is_pending()).to_string()).collect(),
                tenant: tenant.to_string(),
                hashes: event.into_iter().flat_map(hashes).collect(),
                accepted: event.map_or(0, |record| record.event.accepted_at.0),
                body: event.filter(|_| some.is_empty()).map(body).unwrap_or_default(),
                cancels,
                erasure: json!(Erasure { event: event.map(|record| record.key), deliveries: named, cancels })
                    .to_string(),
            };
            let reply = self.run_replicated(self.call(self.partition_of(tenant), script)).await?;
            // The earlier steps may have been lost with Redis.
            if mark.serial > 0 && reply.mark.term != mark.term {
                return Err(crate::Error::Recovering);
            }
            mark = reply.mark;
        }
        Ok(mark)
    }
}
