//! Publishing events, and dealing with rejected ones.

use crate::{
    App, audit,
    fault::{Fault, Result},
};
use serde::Deserialize;
use serde_json::value::RawValue;
use tallyhook_broker::Disposal;
use tallyhook_core::{
    Event,
    event::{Candidate, Rejected},
};
use tallyhook_store::{Action, Admission, Offer, Query, Stored};

#[derive(Default, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TestEvent {
    /// `tallyhook.test` unless given.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// Any JSON value. Unless given, the type's example in the catalog.
    #[schema(value_type = Option<serde_json::Value>)]
    pub data: Option<Box<RawValue>>,
}

impl App {
    /// Refuses what the producer would reject.
    pub fn check_event(&self, candidate: &Candidate<'_>) -> Result<Event> {
        let event = candidate.check(self.config.max_payload)?;
        tallyhook_dialects::check(&event)?;
        Ok(event)
    }

    /// Returns their ids once RabbitMQ has confirmed them all. They keep their order.
    pub async fn publish(&self, events: Vec<Event>) -> Result<Vec<String>> {
        let ids = events.iter().map(|event| event.id.clone()).collect();
        self.publisher.events(events).await?;
        Ok(ids)
    }

    /// Gives one subscription a real event, whatever its topics and filter. Returns its id and number.
    pub async fn send_test(&self, stored: &Stored, test: TestEvent) -> Result<(String, u64)> {
        let (tenant, id) = (&stored.subscription.tenant, &stored.subscription.id);
        let data = match (&test.data, &test.kind) {
            (Some(data), _) => Some(data.get().to_owned()),
            (None, Some(kind)) => self.find_event_type(kind).await?.and_then(|known| known.examples().next()),
            (None, None) => None,
        };
        let candidate = Candidate {
            tenant: Some(tenant.as_str()),
            kind: test.kind.as_deref().unwrap_or("tallyhook.test"),
            body: data.as_deref().unwrap_or(r#"{"test":true}"#).as_bytes(),
            ..Candidate::default()
        };
        let event = candidate.check(self.config.max_payload)?;
        let sids = &[stored.location.sid];
        let offer = Offer { event: &event, remember_id: false, joined: false, version: None, sids, more: false };
        self.store.measure_if_stale(&[stored.location.partition]).await;
        match self.store.accept(&[offer]).await.admissions.remove(0)? {
            Admission::Accepted => {}
            Admission::AtCap | Admission::Draining => {
                return Err(Fault::conflict("the subscription's backlog is at its cap"));
            }
            _ => return Err(Fault::conflict("the subscription gets no events until its receiver confirms it")),
        }
        audit::record("subscription.tested", Some(tenant), id);
        self.control(tenant, id, Action::Probe).await?;
        let page = self.page(stored, &Query { event_id: Some(&event.id), ..Query::default() }).await?;
        Ok((event.id.clone(), page.entries.first().map_or(page.head, |entry| entry.event.increment_id)))
    }

    /// The newest first, from beyond the one with the id `after`.
    pub async fn rejected(&self, after: Option<&str>, limit: usize) -> Result<(Vec<Rejected>, Option<String>)> {
        let mut all = self.store.rejected().await?;
        all.drain(..all.iter().position(|one| Some(&*one.id) == after).map_or(0, |index| index + 1));
        Ok(super::paged(all, limit, |one| one.id.clone()))
    }

    /// Republishes or discards the rejected messages with these ids, or all. Returns how many there were.
    pub async fn dispose_of_rejected(&self, ids: Option<Vec<String>>, disposal: Disposal) -> Result<usize> {
        let listed: Vec<_> = self.store.rejected().await?.into_iter().map(|rejected| rejected.id).collect();
        let done = self.publisher.dispose_of_rejected(ids.as_deref(), disposal).await?;
        // Whatever was asked for is now out of the queue, even if it was not found there.
        let action =
            if matches!(disposal, Disposal::Republish) { "rejected.republished" } else { "rejected.discarded" };
        audit::record(action, None, &format!("{} messages", done.len()));
        self.store.forget_rejected(&ids.unwrap_or(listed)).await?;
        Ok(done.len())
    }
}
