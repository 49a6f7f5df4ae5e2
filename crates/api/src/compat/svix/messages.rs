//! Messages, which are events.

use super::{
    applications::Application,
    body::Body,
    errors::unsupported,
    paging::{Page, Paging, bad_iterator},
    request::{Call, Query, Unsupported, check_name},
};
use crate::{
    fault::{Fault, Result},
    idempotency,
    input::{header_list, header_text},
};
use axum::{
    Json,
    http::{HeaderMap, StatusCode},
};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use tallyhook_core::{
    Span, TenantId, Timestamp, archived::ERASED_PAYLOAD, delivery::Numbered, event::Candidate, ids::EventHash,
    json::quote, ksuid,
};
use tallyhook_dialects::svix::message_id;
use tallyhook_ops::{self as ops, Access, EventQuery, FullEvent, Look, Manage, Publish, Read, UNNAMED_MESSAGE};

/// What the SDKs send unless they are told otherwise.
const USUAL_RETENTION_DAYS: u32 = 90;
/// How much later than a message's own time its event is looked for.
const INTAKE_LAG: Span = Span::minutes(1);

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Message {
    pub id: String,
    event_id: Option<String>,
    event_type: String,
    channels: Option<Vec<String>>,
    payload: Option<Box<RawValue>>,
    timestamp: Timestamp,
}

impl Message {
    pub fn new(tenant: &TenantId, event: &Numbered, with_content: bool) -> Self {
        // It must be an object, whatever was published.
        let payload = match &*event.payload {
            _ if !with_content => "{}".into(),
            // Only an operator is given a canceled event's payload.
            text if (event.erased && text == ERASED_PAYLOAD) || text.is_empty() => r#"{"expired":true}"#.into(),
            text if text.starts_with('{') => text.into(),
            text => format!(r#"{{"raw":{text}}}"#),
        };
        Self {
            id: message_id(tenant, event),
            event_id: Some(event.id.to_string()).filter(|id| !id.starts_with(UNNAMED_MESSAGE)),
            event_type: event.kind.to_string(),
            channels: Some(event.channels.clone()).filter(|channels| !channels.is_empty()),
            payload: RawValue::from_string(payload).ok(),
            timestamp: event.published_at,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct NewMessage<'a> {
    event_type: String,
    event_id: Option<String>,
    #[serde(borrow)]
    payload: &'a RawValue,
    channels: Option<Vec<String>>,
    application: Option<Application>,
    transformations_params: Option<Raw>,
    payload_retention_period: Option<u32>,
    #[serde(default)]
    payload_retention_hours: Unsupported,
    #[serde(default)]
    tags: Unsupported,
    #[serde(default)]
    deliver_at: Unsupported,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Raw {
    raw_payload: Option<String>,
    headers: Option<BTreeMap<String, String>>,
}

impl NewMessage<'_> {
    fn check(&self) -> Result<()> {
        self.tags.refuse("tags", "; use channels")?;
        self.deliver_at.refuse("deliverAt", "")?;
        let whole_installation = ", where retention is one setting for all messages";
        self.payload_retention_hours.refuse("payloadRetentionHours", whole_installation)?;
        if self.payload_retention_period.is_some_and(|days| days != USUAL_RETENTION_DAYS) {
            return Err(unsupported("payloadRetentionPeriod", whole_installation));
        }
        if self.channels.as_ref().is_some_and(Vec::is_empty) {
            return Err(Fault::invalid("channels", "must not be empty; null means none"));
        }
        if self.event_id.as_ref().is_some_and(|id| id.starts_with("msg_")) {
            return Err(Fault::invalid("eventId", "must not start with msg_"));
        }
        self.event_id.iter().try_for_each(|id| check_name("eventId", id)).and(check_name("eventType", &self.event_type))
    }

    /// The payload, and the media type of the body that it stands for if it is not that body itself.
    fn content(&self) -> Result<(String, Option<&str>)> {
        let params = self.transformations_params.as_ref();
        let mut media_type = None;
        for (name, value) in params.iter().filter_map(|raw| raw.headers.as_ref()).flatten() {
            if !name.eq_ignore_ascii_case("content-type") {
                return Err(unsupported(
                    &format!("transformationsParams.headers.{name}"),
                    ", which takes only content-type here",
                ));
            }
            if !value.contains('/') || !value.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
                return Err(Fault::invalid(&format!("transformationsParams.headers.{name}"), "must be a media type"));
            }
            media_type = Some(value.as_str()).filter(|name| *name != "application/json");
        }
        let body = match params.and_then(|raw| raw.raw_payload.as_deref()) {
            Some(raw) => raw,
            None if self.payload.get().starts_with('{') => self.payload.get(),
            None => return Err(Fault::invalid("payload", "must be a JSON object")),
        };
        // Kept as JSON where that changes no byte, so that filters and the other dialects can read it.
        let is_json = media_type.is_none()
            && (params.is_none() || serde_json::from_str(body).is_ok_and(|json: &RawValue| json.get() == body));
        Ok(if is_json { (body.into(), None) } else { (quote(body), media_type.or(Some("application/json"))) })
    }
}

pub(super) async fn create(call: Call<Publish>, headers: HeaderMap, body: Body) -> Result<(StatusCode, Json<Message>)> {
    call.query.only(&["with_content"])?;
    let given: NewMessage<'_> = body.json()?;
    let with_content = call.query.flag("with_content", true)?;
    given.check()?;
    let (payload, media_type) = given.content()?;
    let access = Application::in_path(given.application.as_ref(), &call).await?;
    let candidate = Candidate {
        id: given.event_id.as_deref(),
        kind: &given.event_type,
        body: payload.as_bytes(),
        traceparent: header_text(&headers, "traceparent"),
        tracestate: Some(&header_list(&headers, "tracestate")),
        channels: given.channels.as_deref().unwrap_or_default(),
        media_type,
        ..Candidate::default()
    };
    let event = access.publish_message(ops::NewMessage { candidate, key: idempotency::key(&headers) }).await?;
    Ok((StatusCode::ACCEPTED, Json(Message::new(access.tenant(), &event, with_content))))
}

/// By its id or its `eventId`.
pub(super) async fn in_path<R: Look>(call: &Call<R>, access: &Access<R>) -> Result<FullEvent> {
    let name = call.path.get("msg");
    let by_event_id = || EventHash::of(access.tenant().as_str(), name);
    let hash = ksuid::read_message_id(name).map_or_else(by_event_id, |(hash, _)| hash);
    access.awaited_event(hash).await?.ok_or_else(|| Fault::not_found("message"))
}

pub(super) async fn read(call: Call<Read>) -> Result<Json<Message>> {
    call.query.only(&["with_content"])?;
    let access = call.access().await?;
    let found = in_path(&call, &access).await?;
    Ok(Json(Message::new(access.tenant(), &found.event, call.query.flag("with_content", true)?)))
}

pub(super) async fn erase(call: Call<Manage>) -> Result<StatusCode> {
    let access = call.access().await?;
    access.erase_payload(&in_path(&call, &access).await?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// What every list of messages or attempts can be narrowed by.
pub(super) struct Filter<'a> {
    types: Vec<&'a str>,
    channel: Option<&'a str>,
    pub after: Option<Timestamp>,
    pub before: Option<Timestamp>,
    pub with_content: bool,
}

impl<'a> Filter<'a> {
    /// `more` are the route's own parameters.
    pub fn read(query: &'a Query, more: &[&str]) -> Result<Self> {
        query.only(
            &[&["limit", "iterator", "event_types", "channel", "after", "before", "with_content"], more].concat(),
        )?;
        Ok(Self {
            types: query.list("event_types"),
            channel: query.text("channel"),
            after: query.time("after")?,
            before: query.time("before")?,
            with_content: query.flag("with_content", true)?,
        })
    }

    /// `at` is the item's own time.
    pub fn admits(&self, event: &Numbered, at: Timestamp) -> bool {
        (self.types.is_empty() || self.types.contains(&&*event.kind))
            && self.channel.is_none_or(|channel| event.channels.iter().any(|one| one == channel))
            && self.after.is_none_or(|after| at > after)
            && self.before.is_none_or(|before| at < before)
    }
}

pub(super) async fn list(call: Call<Read>) -> Result<Page<Message>> {
    let filter = Filter::read(&call.query, &[])?;
    let paging = Paging::read(&call.query, true)?;
    let access = call.access().await?;
    let tenant = access.tenant();
    access.await_intake().await?;
    let mut beyond = None;
    if let Some(id) = paging.beyond {
        let (hash, time) = ksuid::read_message_id(id).ok_or_else(bad_iterator)?;
        beyond = Some(access.event_by_hash(hash).await?.map_or(time.0 * 1000, |found| found.event.position));
    }
    let query = EventQuery {
        since: filter.after,
        until: filter.before.map(|before| before + INTAKE_LAG),
        beyond,
        newest_first: paging.descending,
        limit: paging.limit,
        wanted: &|event: &Numbered| filter.admits(event, event.published_at),
    };
    let page = access.events(&query).await?;
    let mut items = Vec::new();
    for event in &page.events {
        let whole = match filter.with_content {
            true => access.event_by_hash(EventHash::of(tenant.as_str(), &event.id)).await?,
            false => None,
        };
        let message = Message::new(tenant, whole.as_ref().map_or(event, |whole| &whole.event), filter.with_content);
        items.push((message.id.clone(), message));
    }
    Ok(paging.page(items, page.reached.map(|event| message_id(tenant, &event))))
}
