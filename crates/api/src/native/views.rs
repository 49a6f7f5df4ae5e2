//! What the native API answers with.

use serde::Serialize;
use serde_json::value::RawValue;
use tallyhook_core::{
    Secret, Span, Timestamp,
    delivery::{self, Attempt, Numbered},
    headers::{self, MASK},
    retry::OnExhausted,
    subscription::{Batch, OAuth2, Options, Status, Tls},
};
use tallyhook_ops::{Access, Entry, Look, Secrets, SentRequest, Visible};
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub(crate) struct List<T: ToSchema> {
    pub data: Vec<T>,
    /// Pass it as `after` for the next page. Null on the last.
    #[schema(value_type = Option<String>)]
    pub next: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Subscription {
    id: String,
    tenant: String,
    status: Status,
    /// With any password hidden. Null if its events are only kept for the feed.
    url: Option<String>,
    description: String,
    topics: Vec<String>,
    channels: Vec<String>,
    dialect: String,
    #[schema(value_type = Object)]
    options: Options,
    /// Values that look like credentials are hidden.
    pub headers: std::collections::BTreeMap<String, String>,
    retry: Vec<Span>,
    on_exhausted: OnExhausted,
    timeout: Span,
    max_in_flight: u32,
    ordered: bool,
    #[schema(value_type = Option<f64>)]
    rate_limit: Option<serde_json::Value>,
    batch: Option<Batch>,
    filter: Option<String>,
    /// The last time that this filter failed on an event, which then did not match.
    filter_error: Option<FilterError>,
    oauth2: Option<OAuth2>,
    tls: Option<Tls>,
    /// The last number given.
    increment_id: u64,
    /// With those that a replay has yet to reach.
    pending: u64,
    /// Null unless a replay is under way.
    replay: Option<ReplayProgress>,
    in_flight: u32,
    /// Why pending deliveries are not being sent just now.
    held: Option<Hold>,
    /// Deliveries that have succeeded, and each success of a replay too.
    events_sent: u64,
    /// Deliveries that have succeeded, each counted once.
    delivered: u64,
    /// Deliveries that have failed for good, and have not been replayed since.
    failed: u64,
    /// From 0 to 1: the share of about the last 200 attempts that failed.
    failure_rate: f64,
    /// Whether that share is high enough to need a look.
    unreliable: bool,
    /// When an attempt last ended.
    last_sent_at: Option<Timestamp>,
    /// Why that attempt failed. Null after a success.
    last_error: Option<String>,
    /// Since when every attempt has failed.
    failing_since: Option<Timestamp>,
    created_at: Timestamp,
    updated_at: Timestamp,
    /// Topics that match no type in the catalog, and a filter that has failed. Not in lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    warnings: Option<Vec<String>>,
}

impl Subscription {
    pub async fn with_warnings<R: Look>(access: &Access<R>, of: &Visible) -> Self {
        let mut warnings = access.catalog().topic_warnings(&of.subscription).await;
        warnings.extend(
            of.state.filter_error.iter().map(|(at, cause)| format!("The filter failed on an event at {at}: {cause}")),
        );
        Self { warnings: Some(warnings), ..of.into() }
    }
}

#[derive(Serialize, ToSchema)]
pub(crate) struct FilterError {
    at: Timestamp,
    cause: String,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct ReplayProgress {
    /// Deliveries that it has yet to queue. It queues more as those before them are sent.
    remaining: u64,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Hold {
    /// `paused`, `unconfirmed`, `breaker`, `rate`, `order`, `retry`, `batch` or `window`; or `installation`
    /// while all sending is paused.
    reason: String,
    until: Option<Timestamp>,
}

impl From<&Visible> for Subscription {
    fn from(Visible { subscription, state, .. }: &Visible) -> Self {
        let spec = subscription.spec.clone();
        let paused = (state.status == Status::Paused).then(|| "paused".to_owned());
        Self {
            id: subscription.id.clone(),
            tenant: subscription.tenant.to_string(),
            status: state.status,
            url: (!spec.is_feed_only()).then(|| spec.masked_url()),
            description: spec.description,
            topics: spec.topics,
            channels: spec.channels,
            dialect: spec.dialect,
            options: spec.options,
            headers: headers::masked(&spec.headers),
            retry: spec.retry.0,
            on_exhausted: spec.on_exhausted,
            timeout: spec.timeout,
            max_in_flight: spec.max_in_flight,
            ordered: spec.ordered,
            rate_limit: spec
                .rate_limit
                .map(|rate| if rate.fract() == 0.0 { (rate as u64).into() } else { rate.into() }),
            batch: spec.batch,
            filter: spec.filter,
            filter_error: state.filter_error.clone().map(|(at, cause)| FilterError { at, cause }),
            oauth2: spec.oauth2.map(|oauth2| OAuth2 { client_secret: Secret::new(MASK), ..oauth2 }),
            tls: spec.tls.map(|tls| Tls { client_key: tls.client_key.map(|_| Secret::new(MASK)), ..tls }),
            increment_id: state.last,
            pending: state.pending,
            replay: state.replay_left.map(|remaining| ReplayProgress { remaining }),
            in_flight: state.leased,
            held: paused
                .or(state.hold.reason())
                .map(|reason| Hold { reason, until: Timestamp::unless_zero(state.held_until) }),
            events_sent: state.sent,
            delivered: state.delivered,
            failed: state.failed,
            failure_rate: (state.failure_share * 1000.0).round() / 1000.0,
            unreliable: state.fails_often,
            last_sent_at: Timestamp::unless_zero(state.last_sent),
            last_error: Some(state.last_error.clone()).filter(|error| !error.is_empty()),
            failing_since: Timestamp::unless_zero(state.failing_since),
            created_at: subscription.created_at,
            updated_at: subscription.updated_at,
            warnings: None,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub(crate) struct NewSubscription {
    #[serde(flatten)]
    pub subscription: Subscription,
    #[serde(flatten)]
    pub secrets: Secrets,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Delivery {
    increment_id: u64,
    event_id: String,
    #[serde(rename = "type")]
    kind: String,
    status: delivery::Status,
    /// When its event was created.
    created_at: Timestamp,
    /// When it is, or was, due. Null unless it is pending.
    next_attempt_at: Option<Timestamp>,
    attempts: Vec<Attempt>,
    /// The payload, when one delivery is read.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<serde_json::Value>)]
    data: Option<Box<RawValue>>,
    /// Its payload has been erased.
    erased: bool,
    /// It is never sent again, and only operators can read its payload.
    canceled: bool,
    /// The `Webhook-Id` header, when one delivery is read. A batch has one of its own, which is not shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    webhook_id: Option<String>,
    /// When one delivery is read, unless it is erased or goes in a batch.
    #[serde(skip_serializing_if = "Option::is_none")]
    request: Option<SentRequest>,
}

impl Delivery {
    pub fn with(self, request: Option<SentRequest>) -> Self {
        Self {
            webhook_id: request.as_ref().and_then(|request| request.headers.get("webhook-id").cloned()),
            request,
            ..self
        }
    }
}

impl From<&Entry> for Delivery {
    fn from(entry: &Entry) -> Self {
        Self {
            increment_id: entry.event.increment_id,
            event_id: entry.event.id.to_string(),
            kind: entry.event.kind.to_string(),
            status: entry.status,
            created_at: entry.event.accepted_at,
            next_attempt_at: entry.next_attempt_at,
            attempts: entry.attempts.clone(),
            data: RawValue::from_string(entry.event.payload.to_string()).ok(),
            erased: entry.event.erased && !entry.event.keeps_payload,
            canceled: entry.event.canceled,
            webhook_id: None,
            request: None,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub(crate) struct EventSummary {
    id: String,
    #[serde(rename = "type")]
    kind: String,
    created_at: Timestamp,
    channels: Vec<String>,
    /// Left out unless it is part of a trace.
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<String>,
    /// Its payload has been erased.
    erased: bool,
    /// It is never sent again, and only operators can read its payload.
    canceled: bool,
}

impl From<&Numbered> for EventSummary {
    fn from(event: &Numbered) -> Self {
        Self {
            id: event.id.to_string(),
            kind: event.kind.to_string(),
            created_at: event.accepted_at,
            channels: event.channels.clone(),
            trace_id: event.trace().and_then(|trace| trace.trace_id()),
            erased: event.erased && !event.keeps_payload,
            canceled: event.canceled,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Event {
    #[serde(flatten)]
    summary: EventSummary,
    /// The payload; null once it is erased.
    #[schema(value_type = serde_json::Value)]
    data: Option<Box<RawValue>>,
    /// Empty if it matched no subscription.
    deliveries: Vec<EventDelivery>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct EventDelivery {
    subscription_id: String,
    increment_id: u64,
    status: delivery::Status,
}

impl Event {
    pub fn new(event: &Numbered, deliveries: &[(Visible, Entry)]) -> Self {
        let delivery = |(to, entry): &(Visible, Entry)| EventDelivery {
            subscription_id: to.subscription.id.clone(),
            increment_id: entry.event.increment_id,
            status: entry.status,
        };
        Self {
            summary: event.into(),
            data: RawValue::from_string(event.payload.to_string()).ok(),
            deliveries: deliveries.iter().map(delivery).collect(),
        }
    }
}
