//! Creating, reading, changing and steering subscriptions.

use crate::{Call, Error, Result, Store, scripts};
use redis::Value;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tallyhook_core::{Subscription, TenantId, Timestamp, subscription::Status};

/// Where a subscription is kept. The sid is small, and unique within its tenant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place {
    pub partition: u16,
    pub sid: u32,
}

/// What scripts and producers need is in the clear; the whole subscription is sealed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    id: String,
    tenant: TenantId,
    pub topics: Vec<String>,
    pub filter: Option<String>,
    unique: Vec<String>,
    sealed: String,
}

/// How a subscription is doing. Times are in milliseconds, and 0 for never.
#[derive(Debug, Clone, Deserialize)]
pub struct State {
    status: usize,
    pub version: u32,
    /// The last number given.
    pub last: u64,
    pub oldest: u64,
    pub pending: u64,
    pub leased: u32,
    pub window: u32,
    pub sent: u64,
    pub last_sent: u64,
    pub last_error: String,
    pub failing_since: u64,
    /// When the breaker opened.
    pub opened: u64,
    /// What its pending deliveries wait for, as `lua/lib/pace.lua` names it.
    pub held: Option<String>,
    pub held_until: u64,
}

impl State {
    pub fn status(&self) -> Status {
        Status::ALL[self.status.min(3)]
    }
}

#[derive(Clone)]
pub struct Stored {
    pub place: Place,
    pub subscription: Subscription,
    pub state: State,
}

pub struct Save<'a> {
    pub subscription: &'a Subscription,
    /// The version that this replaces; 0 to create.
    pub replaces: u32,
    /// The status that a new one starts with.
    pub status: Status,
    /// Texts that no other subscription of the tenant may have.
    pub unique: &'a [String],
    /// How many subscriptions the tenant may have.
    pub limit: usize,
    /// Forget what was learnt about the endpoint.
    pub new_endpoint: bool,
    /// Make it unconfirmed, and ask the receiver.
    pub confirm: bool,
}

pub enum Saved {
    Done(Stored),
    /// This other subscription has one of the unique texts.
    Taken(Stored),
    Missing,
    /// Someone else changed it first.
    Changed,
    TooMany,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Pause,
    Resume,
    Disable,
    Delete,
    /// Bring an open breaker's next probe forward to now.
    Probe,
    /// Send an unconfirmed one a new request to confirm.
    Ask,
    /// With the time at which the notice being answered was issued.
    Confirm(Timestamp),
    Unsubscribe,
}

pub enum Steered {
    Done(Box<Stored>),
    Deleted,
    Missing,
    /// Its receiver has not confirmed.
    Unconfirmed,
    /// The notice is from before the subscription last changed.
    Outdated,
}

/// How many subscriptions one script reads.
const LOOKUP_STEP: usize = 200;

type Description = (u32, Option<Vec<u8>>, Vec<u8>);

impl Store {
    pub fn new_subscription_id(&self, tenant: &TenantId) -> String {
        self.new_id("sub", tenant, 24)
    }

    pub async fn save(&self, save: Save<'_>) -> Result<Saved> {
        let Subscription { id, tenant, spec, .. } = save.subscription;
        let cipher = &self.shared.cipher;
        let record = Record {
            id: id.clone(),
            tenant: tenant.clone(),
            topics: spec.topics.clone(),
            filter: spec.filter.clone(),
            unique: save.unique.iter().map(|text| cipher.fingerprint(tenant.as_str(), text)).collect(),
            sealed: cipher.seal(id, json!(save.subscription).to_string().as_bytes()),
        };
        let request = json!({
            "version": save.replaces, "limit": save.limit, "status": save.status as u8,
            "new_endpoint": save.new_endpoint, "confirm": save.confirm,
            "settings": {
                "max_in_flight": spec.max_in_flight, "ordered": u8::from(spec.ordered),
                "rate": spec.rate_limit.unwrap_or(0.0), "timeout": spec.timeout.0,
                "span": spec.retry.total().0, "on_exhausted": spec.on_exhausted as u8,
                "batch_events": spec.batch.map_or(0, |batch| batch.max_events),
                "batch_bytes": spec.batch.map_or(0, |batch| batch.max_bytes),
                "batch_wait": spec.batch.map_or(0, |batch| batch.max_wait.0),
            },
        });
        let partition = self.partition_of(tenant);
        let call = self.call(&scripts::SAVE, partition).arg(json!(record).to_string()).arg(request.to_string());
        Ok(match self.change(partition, call).await? {
            (word, Some(stored)) if word == "ok" => Saved::Done(stored),
            (_, Some(other)) => Saved::Taken(other),
            (word, None) if word == "changed" => Saved::Changed,
            (word, None) if word == "limit" => Saved::TooMany,
            _ => Saved::Missing,
        })
    }

    /// Acts on one of a tenant's subscriptions. It need not be readable to be deleted.
    pub async fn steer(&self, tenant: &TenantId, id: &str, action: Action) -> Result<Steered> {
        let (name, issued) = match action {
            Action::Pause => ("pause", 0),
            Action::Resume => ("resume", 0),
            Action::Disable => ("disable", 0),
            Action::Delete => ("delete", 0),
            Action::Probe => ("probe", 0),
            Action::Ask => ("ask", 0),
            Action::Confirm(issued) => ("confirm", issued.0),
            Action::Unsubscribe => ("unsubscribe", 0),
        };
        let partition = self.partition_of(tenant);
        loop {
            let call = self.call(&scripts::STEER, partition).arg(tenant.as_str()).arg(id).arg(name).arg(issued);
            let (word, stored) = self.change(partition, call).await?;
            return Ok(match (word.as_str(), stored) {
                ("busy", Some(stored)) => {
                    self.finish_chore(stored.place).await?;
                    continue;
                }
                (_, Some(stored)) => Steered::Done(Box::new(stored)),
                ("deleted", _) => Steered::Deleted,
                ("unconfirmed", _) => Steered::Unconfirmed,
                ("outdated", _) => Steered::Outdated,
                _ => Steered::Missing,
            });
        }
    }

    /// Runs a script whose result is a word and perhaps a description.
    async fn change(&self, partition: u16, call: Call) -> Result<(String, Option<Stored>)> {
        let mut parts = self.run_durably::<Vec<Value>>(call).await?.value.into_iter();
        let word = crate::parse(parts.next().unwrap_or_default())?;
        let stored = parts.next().map(|raw| self.read_description(partition, crate::parse(raw)?)).transpose()?;
        Ok((word, stored))
    }

    /// The subscription with this id, whoever's it is.
    pub async fn subscription(&self, id: &str) -> Result<Option<Stored>> {
        let Some(partition) = self.partition_of_id(id) else { return Ok(None) };
        let found: Vec<Description> = self.run(self.call(&scripts::LOOKUP, partition).arg("id").arg(id)).await?.value;
        found.into_iter().next().map(|found| self.read_description(partition, found)).transpose()
    }

    /// A tenant's subscriptions in the order of their creation, and the sid that the next page starts after.
    pub async fn subscriptions(
        &self,
        tenant: &TenantId,
        after: u32,
        limit: usize,
    ) -> Result<(Vec<Stored>, Option<u32>)> {
        let partition = self.partition_of(tenant);
        let mut found: Vec<Description> = Vec::new();
        while found.len() <= limit {
            let (from, step) = (found.last().map_or(after, |last| last.0), (limit + 1 - found.len()).min(LOOKUP_STEP));
            let call = self.call(&scripts::LOOKUP, partition).arg("tenant").arg(tenant.as_str()).arg(from).arg(step);
            let mut more: Vec<Description> = self.run(call).await?.value;
            if more.is_empty() {
                break;
            }
            found.append(&mut more);
        }
        let next = (found.len() > limit).then(|| found[limit - 1].0);
        found.truncate(limit);
        Ok((self.readable(partition, found), next))
    }

    /// Failing, disabled or overflowing subscriptions, those with the most pending first.
    pub async fn troubled(&self, limit: usize) -> Result<Vec<Stored>> {
        let each = self.run_everywhere(|p| self.call(&scripts::LOOKUP, p).arg("trouble").arg(limit)).await?;
        let mut all: Vec<_> = (0..).zip(each).flat_map(|(partition, found)| self.readable(partition, found)).collect();
        all.sort_by_key(|stored| std::cmp::Reverse(stored.state.pending));
        all.truncate(limit);
        Ok(all)
    }

    /// One damaged record must not hide the others; it has been logged.
    fn readable(&self, partition: u16, found: Vec<Description>) -> Vec<Stored> {
        found.into_iter().filter_map(|found| self.read_description(partition, found).ok()).collect()
    }

    fn read_description(&self, partition: u16, (sid, record, state): Description) -> Result<Stored> {
        let place = Place { partition, sid };
        let subscription = self.open_record(place, &record.unwrap_or_default())?;
        let state = serde_json::from_str(&String::from_utf8_lossy(&state)).map_err(|_| self.damaged(place, "state"))?;
        Ok(Stored { place, subscription, state })
    }

    pub(crate) fn open_record(&self, place: Place, raw: &[u8]) -> Result<Subscription> {
        let open = || {
            let record: Record = serde_json::from_slice(raw).ok()?;
            serde_json::from_slice(&self.shared.cipher.open(&record.id, &record.sealed)?).ok()
        };
        open().ok_or_else(|| self.damaged(place, "subs"))
    }

    fn damaged(&self, place: Place, hash: &str) -> Error {
        let key = crate::key_name(&self.shared.config.namespace, place.partition, hash);
        let error = Error::Unreadable(format!("field {} of {key}", place.sid));
        self.shared.damage.down(&error);
        error
    }
}
