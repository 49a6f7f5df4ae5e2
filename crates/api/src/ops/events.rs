//! Listing, finding and erasing a tenant's events.

use crate::{
    App, audit,
    fault::{Fault, Result},
    input::Fields,
};
use tallyhook_core::{TenantId, Timestamp, archived::EventRecord, delivery::Numbered, ids::EventHash, ksuid, topic};
use tallyhook_dialects::MessageId;
use tallyhook_history::{EventPage, EventQuery};
use tallyhook_store::{Query, Stored};

pub(crate) struct EventSearch<'a> {
    /// A type, or a pattern as in topics.
    kind: Option<&'a str>,
    channel: Option<&'a str>,
    since: Option<Timestamp>,
    until: Option<Timestamp>,
    after: Option<u64>,
}

impl<'a> EventSearch<'a> {
    pub fn read(query: &'a Fields) -> Result<Self> {
        let (kind, channel) = (query.text("type"), query.text("channel"));
        Ok(Self {
            kind,
            channel,
            since: query.time("since")?,
            until: query.time("until")?,
            after: query.number("after")?,
        })
    }
}

impl App {
    /// Newest first, with the next page's cursor.
    pub async fn events(
        &self,
        tenant: &TenantId,
        search: EventSearch<'_>,
        limit: usize,
    ) -> Result<(Vec<Numbered>, Option<String>)> {
        let EventSearch { kind, channel, since, until, after } = search;
        let wanted = &|event: &Numbered| {
            kind.is_none_or(|kind| topic::matches(kind, &event.kind))
                && channel.is_none_or(|channel| event.channels.iter().any(|one| one == channel))
        };
        let query = EventQuery { since, until, beyond: after, newest_first: true, limit, wanted };
        let EventPage { events, reached } = self.history.events(tenant, &query).await?;
        Ok((events, reached.map(|last| last.position.to_string())))
    }

    /// The delivery that a request with this `Webhook-Id` was for, or the first in its batch.
    pub async fn trace(&self, tenant: &TenantId, webhook_id: &str) -> Result<Option<(Stored, Numbered)>> {
        let Some((sid, number)) = MessageId::trace(webhook_id) else { return Ok(None) };
        let Some(stored) = self.store.subscription_at(tenant, sid).await? else { return Ok(None) };
        let mut page = self.page(&stored, &Query { from: number, to: number, ..Query::default() }).await?;
        Ok(page.entries.pop().map(|entry| (stored, entry.event)))
    }

    /// By its id, or by the `Webhook-Id` of a request that carried it.
    pub async fn find_event(&self, tenant: &TenantId, id: &str) -> Result<Option<EventRecord>> {
        let hash_of = |id: &str| EventHash::of(tenant.as_str(), id);
        if let Some(found) = self.history.event(tenant, hash_of(id)).await? {
            return Ok(Some(found));
        }
        let traced = self.trace(tenant, id).await?.map(|(_, event)| hash_of(&event.id));
        match traced.or(ksuid::read_message_id(id).map(|(hash, _)| hash)) {
            Some(hash) => Ok(self.history.event(tenant, hash).await?),
            None => Ok(None),
        }
    }

    pub async fn event(&self, tenant: &TenantId, id: &str) -> Result<EventRecord> {
        self.find_event(tenant, id).await?.ok_or_else(|| Fault::not_found("event"))
    }

    pub async fn erase_payload(&self, tenant: &TenantId, record: &EventRecord) -> Result<()> {
        let deliveries = self.history.deliveries_of(tenant, record).await?;
        let numbers: Vec<_> = deliveries.iter().map(|(stored, entry)| (stored, entry.event.increment_id)).collect();
        self.history.erase(tenant, Some(record), &numbers).await?;
        // An ordered subscription may have been held behind it.
        self.notifier.notify(&[self.store.partition_of(tenant)]);
        audit::record("event.erased", Some(tenant), &record.event.id);
        Ok(())
    }

    pub async fn erase_responses(&self, of: &Stored, number: u64) -> Result<()> {
        let subscription = &of.subscription;
        self.history.erase(&subscription.tenant, None, &[(of, number)]).await?;
        audit::record("responses.erased", Some(&subscription.tenant), &format!("{} #{number}", subscription.id));
        Ok(())
    }
}
