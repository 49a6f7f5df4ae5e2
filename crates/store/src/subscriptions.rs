//! Creating, reading, changing and controlling subscriptions.

use crate::{
    Account, ArchiveAnswer, Error, Hold, Result, Store, Warning,
    schema::{
        codec::{Codec, Record},
        codes::{ActionCode, LookupBy, ResultCode, SubscriptionStatus},
        layouts::{self, Description, Pace},
        scripts,
    },
};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tallyhook_core::{Subscription, TenantId, Timestamp, ids, subscription::Status};

/// Where a subscription is kept. The sid is small, and unique within its tenant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Location {
    pub partition: u16,
    pub sid: u32,
}

/// What scripts and producers need is in the clear; the whole subscription is sealed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Settings {
    id: String,
    tenant: TenantId,
    pub topics: Vec<String>,
    #[serde(default)]
    pub channels: Vec<String>,
    pub filter: Option<String>,
    unique: Vec<String>,
    sealed: String,
}

/// How a subscription is doing. Times are in milliseconds, and 0 for never.
#[derive(Debug, Clone)]
pub struct State {
    pub status: Status,
    pub version: u32,
    /// The last number given.
    pub last: u64,
    /// The number from which Redis has the whole log.
    pub oldest: u64,
    /// With those that are parked, and those that replays have yet to reach.
    pub pending: u64,
    /// How many those are, while any replay is under way.
    pub replay_left: Option<u64>,
    /// The highest number that is in neither store.
    pub expired: u64,
    /// Those that are parked, and in the archive alone.
    pub parked_out: std::ops::RangeInclusive<u64>,
    /// So many of these were pending when Redis was lost, and have yet to come back.
    pub restoring: std::ops::RangeInclusive<u64>,
    pub restore_left: u64,
    pub leased: u32,
    pub window: u16,
    pub sent: u64,
    /// The same, without those that have been replayed since.
    pub delivered: u64,
    /// Deliveries that have failed, and have not been replayed since.
    pub failed: u64,
    /// Of about the last 200 attempts.
    pub failure_share: f64,
    pub fails_often: bool,
    /// From this number on, a request's id tells which delivery it is for.
    pub traceable_from: u64,
    pub last_sent: u64,
    pub last_error: String,
    pub failing_since: u64,
    pub warning: Warning,
    /// It has been reported as failing, disabled or overflowing, and has not recovered since.
    pub is_in_outage: bool,
    pub overflowed: bool,
    /// When its filter last failed on an event, and why.
    pub filter_error: Option<(Timestamp, String)>,
    pub hold: Hold,
    pub held_until: u64,
}

impl State {
    fn new(description: Description, state: layouts::State) -> Self {
        let in_archive = state.parked - state.parked_holes + state.restore_left;
        Self {
            status: match state.status {
                SubscriptionStatus::Unconfirmed => Status::Unconfirmed,
                SubscriptionStatus::Active => Status::Active,
                SubscriptionStatus::Paused => Status::Paused,
                SubscriptionStatus::Disabled | SubscriptionStatus::Deleted => Status::Disabled,
            },
            version: state.version,
            last: state.last,
            oldest: state.trimmed + 1,
            pending: state.pending + in_archive.saturating_sub(state.erased_away) + state.replay_left,
            expired: state.expired,
            parked_out: state.last - state.parked + 1..=state.parked_out,
            restoring: state.restore_next.max(1)..=if state.restore_next > 0 { state.restore_last } else { 0 },
            restore_left: state.restore_left,
            replay_left: (state.replays > 0).then_some(state.replay_left),
            leased: state.leased,
            window: description.window,
            sent: state.sent,
            delivered: state.sent.saturating_sub(state.undone),
            filter_error: Timestamp::unless_zero(state.filter_failed).map(|at| (at, state.filter_error)),
            failed: state.failed,
            failure_share: state.failure_share,
            fails_often: description.fails_often,
            traceable_from: state.traceable_from,
            last_sent: state.last_sent,
            last_error: state.last_error,
            failing_since: state.failing_since,
            warning: state.warning,
            is_in_outage: state.is_in_outage,
            overflowed: state.overflowed,
            hold: description.hold,
            held_until: description.held_until,
        }
    }
}

#[derive(Clone)]
pub struct Stored {
    pub location: Location,
    pub subscription: Subscription,
    pub state: State,
}

pub struct Save<'a> {
    pub subscription: &'a Subscription,
    /// The version that this replaces; 0 to create.
    pub replaces: u32,
    /// The one that a new subscription starts with.
    pub status: Status,
    pub imported: Imported,
    /// Texts that no other subscription of the tenant may have.
    pub unique: &'a [String],
    /// How many subscriptions the tenant may have.
    pub limit: usize,
    /// Forget what was learnt about the endpoint.
    pub new_endpoint: bool,
    /// Make it unconfirmed, and ask the receiver.
    pub confirm: bool,
}

/// What a subscription had in the installation that it comes from. The default is for any other.
#[derive(Clone, Copy, Default)]
pub struct Imported {
    /// A new one keeps this sid, if no later one has been given.
    pub sid: u32,
    /// Its numbers go on after this.
    pub last: u64,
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

pub enum Controlled {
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

impl Store {
    pub fn new_subscription_id(&self, tenant: &TenantId) -> String {
        self.new_id("sub", tenant, 24)
    }

    pub async fn save(&self, save: Save<'_>) -> Result<Saved> {
        let Subscription { id, tenant, spec, .. } = save.subscription;
        let cipher = &self.shared.cipher;
        let settings = Settings {
            id: id.clone(),
            tenant: tenant.clone(),
            topics: spec.topics.clone(),
            channels: spec.channels.clone(),
            filter: spec.filter.clone(),
            unique: save.unique.iter().map(|text| cipher.fingerprint(tenant.as_str(), text)).collect(),
            sealed: cipher.seal(id, json!(save.subscription).to_string().as_bytes()),
        };
        let batch = spec.batch;
        let pace = Pace {
            max_in_flight: if spec.is_feed_only() { 0 } else { spec.max_in_flight as u16 },
            ordered: spec.ordered,
            rate: spec.rate_limit.unwrap_or(0.0),
            batch_events: batch.map_or(0, |batch| batch.max_events as u16),
            batch_bytes: batch.map_or(0, |batch| batch.max_bytes),
            batch_wait: batch.map_or(0, |batch| batch.max_wait.0 as u32),
            timeout: spec.timeout.0 as u32,
            retry_span: spec.retry.total().0,
            on_exhausted: spec.on_exhausted,
        };
        let partition = self.partition_of(tenant);
        let script = scripts::Save {
            id: id.clone(),
            tenant: tenant.to_string(),
            settings: json!(settings).to_string(),
            pace: pace.to_bytes(),
            unique: settings.unique,
            replaces: save.replaces,
            version: u32::from_be_bytes(ids::random_bytes()).max(1),
            limits: self.fresh_limits(partition).await,
            limit: save.limit,
            status: match save.status {
                Status::Disabled => SubscriptionStatus::Disabled,
                Status::Paused => SubscriptionStatus::Paused,
                Status::Active | Status::Unconfirmed => SubscriptionStatus::Active,
            },
            wanted_sid: save.imported.sid,
            last: save.imported.last,
            new_endpoint: save.new_endpoint,
            confirm: save.confirm,
        };
        let reply = self.run_durably(self.call(partition, script)).await?.value;
        let stored = reply.description.map(|raw| self.read_description(partition, &raw)).transpose()?;
        Ok(match (reply.result, stored) {
            (ResultCode::Done, Some(stored)) => Saved::Done(stored),
            (ResultCode::Taken, Some(other)) => Saved::Taken(other),
            (ResultCode::Changed, _) => Saved::Changed,
            (ResultCode::TooMany, _) => Saved::TooMany,
            (ResultCode::OverShare, _) => return Err(Error::OverShare(Account::Settings)),
            _ => Saved::Missing,
        })
    }

    /// Acts on one of a tenant's subscriptions. It need not be readable to be deleted.
    pub async fn control(&self, tenant: &TenantId, id: &str, action: Action) -> Result<Controlled> {
        let (action, Timestamp(notice_issued)) = match action {
            Action::Pause => (ActionCode::Pause, Timestamp(0)),
            Action::Resume => (ActionCode::Resume, Timestamp(0)),
            Action::Disable => (ActionCode::Disable, Timestamp(0)),
            Action::Delete => (ActionCode::Delete, Timestamp(0)),
            Action::Probe => (ActionCode::Probe, Timestamp(0)),
            Action::Ask => (ActionCode::Ask, Timestamp(0)),
            Action::Confirm(issued) => (ActionCode::Confirm, issued),
            Action::Unsubscribe => (ActionCode::Unsubscribe, Timestamp(0)),
        };
        let partition = self.partition_of(tenant);
        loop {
            let script = scripts::Control { tenant: tenant.to_string(), id: id.into(), action, notice_issued };
            let reply = self.run_durably(self.call(partition, script)).await?.value;
            let stored = reply.description.map(|raw| self.read_description(partition, &raw)).transpose()?;
            return Ok(match (reply.result, stored) {
                (ResultCode::Busy, Some(stored)) => {
                    self.work(stored.location, None, ArchiveAnswer::default()).await?;
                    continue;
                }
                (ResultCode::Done, Some(stored)) => Controlled::Done(Box::new(stored)),
                (ResultCode::Done, None) => Controlled::Deleted,
                (ResultCode::Unconfirmed, _) => Controlled::Unconfirmed,
                (ResultCode::Outdated, _) => Controlled::Outdated,
                _ => Controlled::Missing,
            });
        }
    }

    /// Notes why a subscription's `filter` has failed on an event.
    pub async fn note_filter_error(&self, tenant: &TenantId, sid: u32, filter: &str, cause: &str) -> Result<()> {
        let script = scripts::NoteFilterError { sid, filter: filter.into(), cause: cause.into() };
        self.run(self.call(self.partition_of(tenant), script)).await.map(drop)
    }

    /// The subscription with this id, whoever's it is.
    pub async fn subscription(&self, id: &str) -> Result<Option<Stored>> {
        let Some(named) = self.partition_of_id(id).or(id.starts_with("sub_").then_some(0)) else { return Ok(None) };
        // An id names its partition, unless it was imported from an installation with another number of them.
        for partition in [named].into_iter().chain((0..self.partitions()).filter(|other| *other != named)) {
            if let Some(found) = self.subscription_in(partition, id).await? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    pub async fn subscription_of(&self, tenant: &TenantId, id: &str) -> Result<Option<Stored>> {
        let found = self.subscription_in(self.partition_of(tenant), id).await?;
        Ok(found.filter(|stored| stored.subscription.tenant == *tenant))
    }

    async fn subscription_in(&self, partition: u16, id: &str) -> Result<Option<Stored>> {
        let lookup = scripts::Lookup { by: LookupBy::Id, name: id.into(), after: 0, limit: 1 };
        let found = self.run(self.call(partition, lookup)).await?.value;
        found.first().map(|raw| self.read_description(partition, raw)).transpose()
    }

    pub async fn subscription_at(&self, tenant: &TenantId, sid: u32) -> Result<Option<Stored>> {
        let lookup =
            scripts::Lookup { by: LookupBy::Tenant, name: tenant.to_string(), after: sid.saturating_sub(1), limit: 1 };
        let partition = self.partition_of(tenant);
        let found = self.run(self.call(partition, lookup)).await?.value;
        Ok(self.readable(partition, found).pop().filter(|stored| stored.location.sid == sid))
    }

    /// The one that was saved with this unique text.
    pub async fn subscription_with(&self, tenant: &TenantId, text: &str) -> Result<Option<Stored>> {
        let call = self
            .read(self.partition_of(tenant), "HGET", "unique")
            .arg(self.shared.cipher.fingerprint(tenant.as_str(), text));
        let Some(sid) = self.run(call).await?.value else { return Ok(None) };
        self.subscription_at(tenant, sid).await
    }

    /// A tenant's subscriptions in the order of their creation, and the sid that the next page starts after.
    pub async fn subscriptions(
        &self,
        tenant: &TenantId,
        after: u32,
        limit: usize,
    ) -> Result<(Vec<Stored>, Option<u32>)> {
        self.look_up(self.partition_of(tenant), LookupBy::Tenant, tenant.as_str(), after, limit).await
    }

    /// A page of one of a partition's lists.
    pub(crate) async fn look_up(
        &self,
        partition: u16,
        by: LookupBy,
        name: &str,
        after: u32,
        limit: usize,
    ) -> Result<(Vec<Stored>, Option<u32>)> {
        let sid_of = |raw: &Vec<u8>| Description::from_bytes(raw).map_or(u32::MAX, |description| description.sid);
        let mut found = Vec::new();
        while found.len() <= limit {
            let after = found.last().map_or(after, sid_of);
            let limit = (limit + 1 - found.len()).min(LOOKUP_STEP);
            let lookup = scripts::Lookup { by, name: name.into(), after, limit };
            let mut more = self.run(self.call(partition, lookup)).await?.value;
            if more.is_empty() {
                break;
            }
            found.append(&mut more);
        }
        let next = (found.len() > limit).then(|| sid_of(&found[limit - 1]));
        found.truncate(limit);
        Ok((self.readable(partition, found), next))
    }

    /// One damaged record must not hide the others; it has been logged.
    pub(crate) fn readable(&self, partition: u16, found: Vec<Vec<u8>>) -> Vec<Stored> {
        found.iter().filter_map(|raw| self.read_description(partition, raw).ok()).collect()
    }

    pub(crate) fn read_description(&self, partition: u16, mut raw: &[u8]) -> Result<Stored> {
        let description = Description::read(&mut raw).ok_or(Error::Unreadable("a reply".into()))?;
        let location = Location { partition, sid: description.sid };
        let state = layouts::State::read(&mut raw).ok_or_else(|| self.damaged(location, "state"))?;
        Ok(Stored { location, subscription: self.open_settings(location, raw)?, state: State::new(description, state) })
    }

    pub(crate) fn open_settings(&self, location: Location, raw: &[u8]) -> Result<Subscription> {
        let open = || {
            let settings: Settings = serde_json::from_slice(raw).ok()?;
            serde_json::from_slice(&self.shared.cipher.open(&settings.id, &settings.sealed)?).ok()
        };
        open().ok_or_else(|| self.damaged(location, "subs"))
    }

    fn damaged(&self, location: Location, hash: &str) -> Error {
        let key = crate::key_name(&self.shared.config.namespace, location.partition, hash);
        let error = Error::Unreadable(format!("field {} of {key}", location.sid));
        self.shared.damage.down(&error);
        error
    }
}
