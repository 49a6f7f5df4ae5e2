//! Listing, finding and erasing a tenant's events.

use crate::{Access, Entry, Error, EventPage, EventQuery, Look, Manage, Query, Result, Visible};
use tallyhook_core::{
    Timestamp,
    archived::EventRecord,
    delivery::{Numbered, Status},
    ids::EventHash,
    ksuid, topic,
};
use tallyhook_dialects::MessageId;
use tallyhook_store::{deliveries_of, unpack_payload};

const MOST_AT_A_GLANCE: usize = 100;

pub struct EventSearch<'a> {
    /// A type, or a pattern as in topics.
    pub kind: Option<&'a str>,
    pub channel: Option<&'a str>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub after: Option<u64>,
}

pub struct FullEvent {
    /// With its payload, which is empty if it cannot be read.
    pub event: Numbered,
    record: EventRecord,
}

impl From<EventRecord> for FullEvent {
    fn from(record: EventRecord) -> Self {
        let payload = unpack_payload(&record.payload).unwrap_or_default();
        Self { event: Numbered { payload, ..record.event.clone() }, record }
    }
}

impl FullEvent {
    /// The number that a subscription gave it.
    pub fn number_in(&self, of: &Visible) -> Option<u64> {
        deliveries_of(&self.record).find(|(sid, _)| *sid == of.sid).map(|(_, number)| number)
    }
}

impl<R> Access<R> {
    /// It may have been published for the wrong tenant.
    pub(crate) fn hide_if_canceled(&self, event: &mut Numbered) {
        if self.actor().staff().is_err() {
            event.hide_if_canceled();
        }
    }
}

impl<R: Look> Access<R> {
    /// Newest first, with the next page's cursor.
    pub async fn search_events(
        &self,
        search: EventSearch<'_>,
        limit: usize,
    ) -> Result<(Vec<Numbered>, Option<String>)> {
        let EventSearch { kind, channel, since, until, after } = search;
        let wanted = &|event: &Numbered| {
            kind.is_none_or(|kind| topic::matches(kind, &event.kind))
                && channel.is_none_or(|channel| event.channels.iter().any(|one| one == channel))
        };
        let query = EventQuery { since, until, beyond: after, newest_first: true, limit, wanted };
        let EventPage { events, reached } = self.events(&query).await?;
        Ok((events, reached.map(|last| last.position.to_string())))
    }

    /// The statuses of a listed event's deliveries. `None` if they cannot be told at a glance.
    pub async fn outcome(&self, event: &Numbered) -> Option<Vec<Status>> {
        let history = &self.backend().history;
        let record = history.event(self.tenant(), EventHash::of(self.tenant().as_str(), &event.id)).await.ok()??;
        if record.event.accepted_at != event.accepted_at || deliveries_of(&record).count() > MOST_AT_A_GLANCE {
            return None;
        }
        let deliveries = history.deliveries_of(self.tenant(), &record).await.ok()?;
        Some(deliveries.into_iter().map(|(_, entry)| entry.status).collect())
    }

    pub async fn events(&self, query: &EventQuery<'_>) -> Result<EventPage> {
        Ok(self.backend().history.events(self.tenant(), query).await?)
    }

    /// The delivery that a request with this `Webhook-Id` was for, or the first in its batch.
    pub async fn trace(&self, webhook_id: &str) -> Result<Option<(Visible, Numbered)>> {
        let Some((sid, number)) = MessageId::trace(webhook_id) else { return Ok(None) };
        let Some(found) = self.subscription_at(sid).await? else { return Ok(None) };
        let mut page = self.page(&found, &Query { from: number, to: number, ..Query::default() }).await?;
        Ok(page.entries.pop().map(|entry| (found, entry.event)))
    }

    pub async fn event_by_hash(&self, hash: EventHash) -> Result<Option<FullEvent>> {
        let mut found = self.backend().history.event(self.tenant(), hash).await?.map(FullEvent::from);
        found.iter_mut().for_each(|found| self.hide_if_canceled(&mut found.event));
        Ok(found)
    }

    /// By its id, or by the `Webhook-Id` of a request that carried it.
    pub async fn find_event(&self, id: &str) -> Result<Option<FullEvent>> {
        let hash_of = |id: &str| EventHash::of(self.tenant().as_str(), id);
        if let Some(found) = self.event_by_hash(hash_of(id)).await? {
            return Ok(Some(found));
        }
        let traced = self.trace(id).await?.map(|(_, event)| hash_of(&event.id));
        match traced.or(ksuid::read_message_id(id).map(|(hash, _)| hash)) {
            Some(hash) => self.event_by_hash(hash).await,
            None => Ok(None),
        }
    }

    pub async fn event(&self, id: &str) -> Result<FullEvent> {
        self.find_event(id).await?.ok_or_else(|| Error::not_found("event"))
    }

    /// All but those that have expired, or whose subscriptions are deleted.
    pub async fn deliveries_of(&self, event: &FullEvent) -> Result<Vec<(Visible, Entry)>> {
        let mut shown = Vec::new();
        for (stored, mut entry) in self.backend().history.deliveries_of(self.tenant(), &event.record).await? {
            let visible = self.visible(stored);
            visible.redact(&mut entry);
            shown.push((visible, entry));
        }
        Ok(shown)
    }
}

impl Access<Manage> {
    pub async fn erase_payload(&self, FullEvent { event, record }: &FullEvent) -> Result<()> {
        let backend = self.backend();
        let mark = backend.history.erase_payloads(self.tenant(), record).await?;
        let finished = backend.history.finish_erasing(self.tenant(), mark).await;
        // An ordered subscription may have been held behind it.
        backend.notifier.notify(&[backend.store.partition_of(self.tenant())]);
        self.audit("event.erased", &event.id).await;
        Ok(finished?)
    }

    /// By anything that finds an event.
    pub async fn erase_payload_of(&self, id: &str) -> Result<()> {
        if let Some(found) = self.find_event(id).await? {
            let traced = if *found.event.id == *id { None } else { self.trace(id).await? };
            if traced.is_some_and(|(of, _)| of.subscription.spec.batch.is_some()) {
                return Err(Error::conflict("this is the id of a batch; erase each of its events by its own id"));
            }
            return self.erase_payload(&found).await;
        }
        if !self.backend().history.erase_refused(self.tenant(), id).await? {
            return Err(Error::not_found("event"));
        }
        self.audit("event.erased", id).await;
        Ok(())
    }

    pub async fn erase_responses(&self, of: &Visible, number: u64) -> Result<()> {
        let history = &self.backend().history;
        let mark = history.erase_responses(&of.stored, number).await?;
        self.audit("responses.erased", &format!("{} #{number}", of.subscription.id)).await;
        Ok(history.finish_erasing(self.tenant(), mark).await?)
    }
}
