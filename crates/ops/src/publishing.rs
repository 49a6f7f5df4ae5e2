//! Publishing events: an application's, test events, and those that announce a change.

use crate::{Access, Backend, Error, Manage, Publish, Query, Result, TRIES_AGAINST_OTHERS, Visible};
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};
use std::time::Duration;
use tallyhook_core::{Event, event::Candidate, subscription::without_credentials};
use tallyhook_store::{Account, Action, Admission, Offer, Resolved};

const WAIT_FOR_WITNESS: Duration = Duration::from_millis(50);

#[derive(Default, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TestEvent {
    /// `tallyhook.test` unless given.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// Any JSON value. Unless given, the type's example in the catalog.
    #[schema(value_type = Option<serde_json::Value>)]
    pub data: Option<Box<RawValue>>,
}

impl<R> Access<R> {
    /// Makes an event of this tenant's, and refuses what the producer would reject.
    pub fn check_event(&self, candidate: Candidate<'_>) -> Result<Event> {
        let candidate = Candidate { tenant: Some(self.tenant().as_str()), ..candidate };
        let event = candidate.check(self.backend().config.max_payload)?;
        tallyhook_dialects::check(&event)?;
        Ok(event)
    }

    /// Whichever tenant the events name, they go to this one, and to no later one that takes its name.
    async fn send(&self, resolved: Option<Resolved>, events: Vec<Event>) -> Result<()> {
        let generation = resolved.as_ref().map(|resolved| resolved.generation);
        let tenant = resolved.map_or_else(|| self.tenant().clone(), |resolved| resolved.tenant);
        let own = |event| Event { tenant: tenant.clone(), generation, ..event };
        Ok(self.backend().publisher.events(events.into_iter().map(own)).await?)
    }
}

impl Access<Publish> {
    /// Returns their ids once RabbitMQ has confirmed them all. They keep their order.
    pub async fn publish(&self, events: Vec<Event>) -> Result<Vec<String>> {
        let ids = events.iter().map(|event| event.id.clone()).collect();
        let resolved = self.backend().resolver.resolve(self.tenant()).await;
        // Events that wait in RabbitMQ would come to hold up other tenants', so they are refused while that is
        // possible.
        if resolved.as_ref().is_some_and(|resolved| resolved.has_many_ids) {
            return Err(tallyhook_store::Error::OverShare(Account::Ids).into());
        }
        self.send(resolved, events).await?;
        Ok(ids)
    }
}

/// Events can be read by those who may see no credential.
fn hide_listener(mut record: Value) -> Value {
    let members = record.as_object_mut().into_iter().flatten();
    for (_, value) in members.filter(|(name, _)| name.eq_ignore_ascii_case("listener")) {
        if let Some(listener) = value.as_str() {
            let hidden = without_credentials(&format!("https://{listener}"));
            *value = hidden.trim_start_matches("https://").into();
        }
    }
    record
}

impl Access<Manage> {
    /// Gives one subscription a real event, whatever its topics and filter. Returns its id and number.
    pub async fn send_test(&self, to: &Visible, test: TestEvent) -> Result<(String, u64)> {
        let backend = self.backend();
        let data = match (&test.data, &test.kind) {
            (Some(data), _) => Some(data.get().to_owned()),
            (None, Some(kind)) => self.catalog().find(kind).await?.and_then(|known| known.examples().next()),
            (None, None) => None,
        };
        let candidate = Candidate {
            tenant: Some(self.tenant().as_str()),
            kind: test.kind.as_deref().unwrap_or("tallyhook.test"),
            body: data.as_deref().unwrap_or(r#"{"test":true}"#).as_bytes(),
            ..Candidate::default()
        };
        let event = candidate.check(backend.config.max_payload)?;
        backend.number_for(to, &event).await?;
        self.audit("subscription.tested", &to.subscription.id).await;
        backend.control(self.tenant(), &to.subscription.id, Action::Probe).await?;
        let page = self.page(to, &Query { event_id: Some(&event.id), ..Query::default() }).await?;
        let number = page.entries.first().map_or(page.head, |entry| entry.event.increment_id);
        Ok((event.id, number))
    }

    /// Sends Courier Invoice's `webhook.*` event for each pair of a record as it was stored, and what was received.
    /// The change is made, so a failure is only logged: an error would have the client make it again.
    pub async fn announce_webhook_changes(&self, method: &str, changes: Vec<(Value, Value)>) {
        if changes.is_empty() {
            return;
        }
        let change = |(stored, received)| {
            let stored = hide_listener(stored);
            let received = hide_listener(received);
            json!({ "method": method, "resource": "webhooks", "stored": stored, "received": received })
        };
        let body = changes.into_iter().map(change).collect::<Value>().to_string();
        let candidate = Candidate { kind: "courierinvoice.changes", body: body.as_bytes(), ..Candidate::default() };
        let resolved = self.backend().resolver.resolve(self.tenant()).await;
        let sent = async { self.send(resolved, vec![self.check_event(candidate)?]).await };
        if let Err(Error { cause, .. }) = sent.await {
            let tenant = self.tenant().as_str();
            tracing::error!(tenant, cause, "a change to webhooks was made, but its event was not sent");
        }
    }
}

impl Backend {
    async fn number_for(&self, to: &Visible, event: &Event) -> Result<()> {
        let sids = [to.sid];
        let offer = Offer::aimed(event, &sids);
        self.store.measure_if_stale(&[to.stored.location.partition]).await;
        let mut admission = self.store.accept_alone(offer).await?;
        for _ in 0..TRIES_AGAINST_OTHERS {
            if admission != Admission::Unwitnessed {
                break;
            }
            tokio::time::sleep(WAIT_FOR_WITNESS).await;
            admission = self.store.accept_alone(offer).await?;
        }
        match admission {
            Admission::Unwitnessed => {
                Err(Error::intake_is_behind("RabbitMQ is unavailable; try again").coded("rabbitmq_unavailable"))
            }
            Admission::Accepted => Ok(()),
            Admission::AtCap | Admission::Draining => Err(Error::conflict("the subscription's backlog is at its cap")),
            _ => Err(Error::conflict("the subscription gets no events until its receiver confirms it")
                .coded("subscription_stopped")),
        }
    }
}
