//! How an event is written in an AMQP message.

use lapin::{
    BasicProperties,
    message::Delivery,
    types::{AMQPValue, FieldTable, ShortString},
};
use std::borrow::Cow;
use tallyhook_core::{
    Event, TenantId, Timestamp, compression,
    event::{Candidate, Cause, Rejection, UNREADABLE, USUAL_PRIORITY},
    tenant::Generation,
    text,
    trace::TraceContext,
};

pub(crate) const REASON: &str = "x-tallyhook-reason";
pub(crate) const REJECTION: &str = "x-tallyhook-rejection";
/// In milliseconds.
pub(crate) const REJECTED_AT: &str = "x-tallyhook-rejected-at";
/// RabbitMQ can be set to add it, under this name.
pub(crate) const PUBLISHED: &str = "timestamp_in_ms";
/// The media type of a body that the payload, a JSON string, stands for.
const RAW: &str = "x-tallyhook-raw";
/// Which tenant of its name it was published for.
const GENERATION: &str = "x-tallyhook-generation";
/// The tenant that its `tenant` header stood for when Tallyhook moved it to another queue.
const OWNER: &str = "x-tallyhook-owner";
/// The type or id of an outbox's row, if it is too long for its place in a message.
pub(crate) const LONG_TYPE: &str = "x-tallyhook-long-type";
pub(crate) const LONG_ID: &str = "x-tallyhook-long-id";
/// Marks a row that has waited so long that Redis may have forgotten an earlier copy.
pub(crate) const LATE: &str = "x-tallyhook-late";
pub(crate) const PERSISTENT: u8 = 2;

/// A message to publish.
pub(crate) struct Outgoing {
    pub exchange: String,
    pub key: String,
    pub body: Vec<u8>,
    pub properties: BasicProperties,
}

/// The very tenant that a message is for.
#[derive(Clone)]
pub struct Owner {
    pub tenant: TenantId,
    pub generation: Generation,
}

/// A message from a queue, not yet acknowledged.
pub struct Message(pub(crate) Delivery);

impl Message {
    pub fn kind(&self) -> &str {
        self.0.routing_key.as_str()
    }

    pub fn body(&self) -> &[u8] {
        &self.0.data
    }

    pub fn id(&self) -> Option<&str> {
        self.0.properties.message_id().as_ref().map(ShortString::as_str).filter(|id| !id.is_empty())
    }

    /// The values of a header, in every spelling of its name.
    fn values(&self, name: &str) -> impl Iterator<Item = &AMQPValue> {
        let all = self.0.properties.headers().iter().flat_map(FieldTable::inner);
        all.filter(move |(spelling, _)| spells(spelling, name)).map(|(_, value)| value)
    }

    /// A header as text. `Some(None)` if it is there, but is neither text nor an integer.
    pub(crate) fn header(&self, name: &str) -> Option<Option<Cow<'_, str>>> {
        self.values(name).next().map(as_text)
    }

    /// As RabbitMQ 4 counts it.
    pub fn priority(&self) -> u8 {
        self.0.properties.priority().unwrap_or(USUAL_PRIORITY)
    }

    pub fn tenant(&self) -> Option<Cow<'_, str>> {
        self.header("tenant").flatten()
    }

    /// Whose event it is. This is quick, whatever its payload.
    pub fn owner(&self) -> Result<TenantId, Rejection> {
        if let Some(owner) = self.header(OWNER).flatten().and_then(|name| TenantId::parse(&name).ok()) {
            return Ok(owner);
        }
        let Some(header) = self.header("tenant") else { return Ok(TenantId::default()) };
        let name = header.ok_or_else(|| Cause::Tenant.because("must be text or an integer"))?;
        if self.values("tenant").any(|other| as_text(other).as_ref() != Some(&name)) {
            return Err(Cause::Tenant.because("is given in several spellings, with different values"));
        }
        TenantId::parse(&name).map_err(|bad| Cause::Tenant.because(bad.cause))
    }

    pub fn generation(&self) -> Option<Generation> {
        self.header(GENERATION)??.parse().ok().map(Generation)
    }

    /// From an array, or from text with commas.
    fn channels(&self) -> Result<Vec<String>, Rejection> {
        let values = self.values("channels").flat_map(|value| match value {
            AMQPValue::FieldArray(items) => items.as_slice(),
            AMQPValue::Void => &[],
            one => std::slice::from_ref(one),
        });
        let texts = values
            .map(as_text)
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| Cause::Channels.because("must be text, or a list of texts"))?;
        Ok(texts
            .iter()
            .flat_map(|text| text.split(','))
            .map(str::trim)
            .filter(|name| !name.is_empty())
            .map(str::to_owned)
            .collect())
    }

    pub fn event(&self, max_payload: usize) -> Result<Event, Rejection> {
        let tenant = self.owner()?;
        let properties = &self.0.properties;
        let declared = properties.content_type().as_ref().and_then(|kind| text::charset_of(kind.as_str()));
        let encoding = properties.content_encoding().as_ref().map_or("", ShortString::as_str);
        let body = compression::inflate(self.body(), encoding, max_payload)?;
        let traceparent = self.header("traceparent").flatten();
        let tracestate = self.header("tracestate").flatten();
        let media_type = self.header(RAW).flatten();
        let long_id = self.header(LONG_ID).flatten();
        let long_type = self.header(LONG_TYPE).flatten();
        let candidate = Candidate {
            tenant: Some(tenant.as_str()),
            id: long_id.as_deref().or(self.id()),
            kind: long_type.as_deref().unwrap_or(self.kind()),
            body: &body,
            charset: declared.or(compression::charset_in(encoding)),
            traceparent: traceparent.as_deref(),
            tracestate: tracestate.as_deref(),
            channels: &self.channels()?,
            media_type: media_type.as_deref(),
        };
        let stated = self.header(PUBLISHED).flatten().and_then(|text| text.parse().ok());
        let published = stated.or(properties.timestamp().map(in_milliseconds));
        Ok(Event {
            published_at: published.map(Timestamp),
            generation: self.generation(),
            may_be_late_repeat: self.header(LATE).is_some(),
            ..candidate.check(max_payload)?
        })
    }

    /// The same message for another exchange, with `marks` in place of any earlier rejection's. Its expiry
    /// would drop it there, and its user id would be refused as not ours, so those two stay behind. One that has only
    /// a name is tied to its `owner`.
    pub(crate) fn forward(&self, exchange: String, owner: Option<&Owner>, marks: &[(&str, &str)]) -> Outgoing {
        let old = &self.0.properties;
        let mut headers = old.headers().as_ref().map(|table| table.inner().clone()).unwrap_or_default();
        let owner = owner.filter(|_| self.generation().is_none());
        let mut replaced = vec![REASON, REJECTION, REJECTED_AT, "x-delivery-count"];
        replaced.extend(owner.iter().flat_map(|_| [OWNER, GENERATION]));
        headers.retain(|name, value| !replaced.iter().any(|ours| spells(name, ours)) && !has_zero(name, value));
        headers.extend(marks.iter().map(|(name, value)| ((*name).into(), AMQPValue::LongString((*value).into()))));
        if let Some(Owner { tenant, generation }) = owner {
            headers.insert(OWNER.into(), AMQPValue::LongString(tenant.as_str().into()));
            headers.insert(GENERATION.into(), AMQPValue::LongLongInt(generation.0 as i64));
        }
        let mut properties = BasicProperties::default().with_delivery_mode(PERSISTENT).with_headers(headers.into());
        macro_rules! keep {
            ($($get:ident $set:ident)*) => {$(
                properties = old.$get().iter().map(|text| sendable(text.as_str()).into()).fold(properties, BasicProperties::$set);
            )*};
        }
        keep! {
            content_type with_content_type content_encoding with_content_encoding message_id with_message_id
            correlation_id with_correlation_id reply_to with_reply_to kind with_type app_id with_app_id
        }
        properties = old.timestamp().iter().copied().fold(properties, BasicProperties::with_timestamp);
        properties = old.priority().iter().copied().fold(properties, BasicProperties::with_priority);
        Outgoing { exchange, key: sendable(self.kind()), body: self.0.data.clone(), properties }
    }
}

fn spells(spelling: &ShortString, name: &str) -> bool {
    spelling.as_str().trim().eq_ignore_ascii_case(name)
}

/// AMQP means seconds, but clients also put finer units there, which their size gives away.
fn in_milliseconds(timestamp: u64) -> u64 {
    match timestamp.checked_ilog10().unwrap_or(0) {
        // The end of that second.
        ..11 => timestamp * 1000 + 999,
        11..14 => timestamp,
        14..17 => timestamp / 1000,
        _ => timestamp / 1_000_000,
    }
}

fn as_text(value: &AMQPValue) -> Option<Cow<'_, str>> {
    let number = |n: i64| Some(Cow::Owned(n.to_string()));
    match value {
        AMQPValue::LongString(bytes) => std::str::from_utf8(bytes.as_bytes()).ok().map(Cow::Borrowed),
        AMQPValue::ByteArray(bytes) => std::str::from_utf8(bytes.as_slice()).ok().map(Cow::Borrowed),
        AMQPValue::ShortString(text) => Some(text.as_str().into()),
        AMQPValue::ShortShortInt(n) => number((*n).into()),
        AMQPValue::ShortShortUInt(n) => number((*n).into()),
        AMQPValue::ShortInt(n) => number((*n).into()),
        AMQPValue::ShortUInt(n) => number((*n).into()),
        AMQPValue::LongInt(n) => number((*n).into()),
        AMQPValue::LongUInt(n) => number((*n).into()),
        AMQPValue::LongLongInt(n) => number(*n),
        _ => None,
    }
}

/// Some clients send a zero byte in a name. lapin will not, and would fail the whole batch.
fn sendable(name: &str) -> String {
    name.replace('\0', UNREADABLE.encode_utf8(&mut [0; 4]))
}

fn has_zero(name: &ShortString, value: &AMQPValue) -> bool {
    name.as_str().contains('\0')
        || match value {
            AMQPValue::FieldTable(table) => table.inner().iter().any(|(name, value)| has_zero(name, value)),
            AMQPValue::FieldArray(items) => items.as_slice().iter().any(|item| has_zero(name, item)),
            _ => false,
        }
}

/// The checks on an event keep its type and id within AMQP's 255 bytes.
pub(crate) fn outgoing(exchange: String, event: Event) -> Outgoing {
    let mut headers = FieldTable::default();
    headers.insert("tenant".into(), AMQPValue::LongString(event.tenant.as_str().into()));
    headers
        .insert(PUBLISHED.into(), AMQPValue::LongLongInt(event.published_at.unwrap_or_else(Timestamp::now).0 as i64));
    if let Some(Generation(generation)) = event.generation {
        headers.insert(GENERATION.into(), AMQPValue::LongLongInt(generation as i64));
    }
    let channels = (!event.channels.is_empty()).then(|| event.channels.join(","));
    for (name, text) in event.traceparent.as_deref().map(TraceContext::of).into_iter().flat_map(TraceContext::headers) {
        headers.insert(name.into(), AMQPValue::LongString(text.into()));
    }
    for (name, text) in [("channels", channels), (RAW, event.media_type)] {
        if let Some(text) = text {
            headers.insert(name.into(), AMQPValue::LongString(text.into()));
        }
    }
    let properties = json_properties(&event.id, headers);
    Outgoing { exchange, key: event.kind, body: event.payload.into_bytes(), properties }
}

pub(crate) fn json_properties(id: &str, headers: FieldTable) -> BasicProperties {
    BasicProperties::default()
        .with_delivery_mode(PERSISTENT)
        .with_content_type("application/json".into())
        .with_message_id(id.into())
        .with_timestamp(Timestamp::now().seconds())
        .with_headers(headers)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_timestamp_may_be_in_any_usual_unit() {
        for timestamp in [1_790_000_000, 1_790_000_000_999, 1_790_000_000_999_000, 1_790_000_000_999_000_000] {
            assert_eq!(super::in_milliseconds(timestamp), 1_790_000_000_999);
        }
    }
}
