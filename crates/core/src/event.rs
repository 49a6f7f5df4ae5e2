//! An event, and the checks that it passes on the way in.

use crate::{
    Invalid, Span, TenantId, Timestamp, channels, ids, json, limits, tenant::Generation, text, trace::TraceContext,
};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Event {
    pub tenant: TenantId,
    /// Which tenant of that name it is for. Without it, whichever has the name when it is numbered.
    pub generation: Option<Generation>,
    pub id: String,
    /// The event type, which topics match.
    pub kind: String,
    /// Valid JSON: the publisher's bytes, less any white space around them.
    pub payload: String,
    /// A [`TraceContext`] to pass on, as its text.
    pub traceparent: Option<String>,
    /// When its message says that it was published.
    pub published_at: Option<Timestamp>,
    /// A subscription that names channels takes only the events that share one.
    pub channels: Vec<String>,
    /// If set, the payload is a JSON string that stands for a body of this media type.
    pub media_type: Option<String>,
    /// It may have been published before, so long ago that only the archive remembers its id.
    pub may_be_late_repeat: bool,
}

/// A row of an application's outbox, before any check. What it does not have is empty.
pub struct OutboxRow {
    pub tenant: String,
    pub kind: String,
    pub id: String,
    /// With commas between.
    pub channels: String,
    pub traceparent: String,
    pub payload: Vec<u8>,
    /// Since it was inserted.
    pub age: Span,
}

/// The index of one more events queue. The events of a tenant that has to wait are moved there, out of others' way.
pub const WAITING_QUEUE: u16 = u16::MAX;

/// What RabbitMQ 4 takes a message with no priority to have.
pub const USUAL_PRIORITY: u8 = 4;

/// A message that divides a queue, for one name, into what was published before it and what was published after.
#[derive(Debug, Clone)]
pub struct Fence {
    pub name: TenantId,
    pub token: String,
}

impl Fence {
    /// From RabbitMQ 4.3, a fence would overtake messages of a lower priority, and wait behind all of a higher one. So
    /// one goes with each of these.
    pub const PRIORITIES: [u8; 2] = [USUAL_PRIORITY, 0];

    /// Names the part of a queue that one fence divides. The waiting queue is all one.
    pub fn line(queue: u16, priority: u8) -> u16 {
        if priority < USUAL_PRIORITY { queue | 1 << 15 } else { queue }
    }

    pub fn new(name: TenantId) -> Self {
        Self { name, token: ids::random_text(12) }
    }
}

/// The classes of refusal, few enough to label a metric.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Empty,
    NotText,
    NotJson,
    TooLarge,
    TooDeep,
    Tenant,
    Type,
    Id,
    Shape,
    /// A subscription that it matched has a damaged record.
    Unreadable,
    /// Its id is remembered from an event with another type or payload.
    IdReused,
    Channels,
    /// It was queued under a name that another tenant has now.
    NameReused,
    /// Its tenant has not been made again since the installation started over.
    NoTenant,
}

impl Cause {
    pub const ALL: [Self; 14] = {
        use Cause::*;
        [
            Empty, NotText, NotJson, TooLarge, TooDeep, Tenant, Type, Id, Shape, Unreadable, IdReused, Channels,
            NameReused, NoTenant,
        ]
    };

    pub fn label(self) -> &'static str {
        match self {
            Self::Empty => "empty",
            Self::NotText => "not_text",
            Self::NotJson => "not_json",
            Self::TooLarge => "too_large",
            Self::TooDeep => "too_deep",
            Self::Tenant => "bad_tenant",
            Self::Type => "bad_type",
            Self::Id => "bad_id",
            Self::Shape => "bad_shape",
            Self::Unreadable => "unreadable",
            Self::IdReused => "id_reused",
            Self::Channels => "bad_channels",
            Self::NameReused => "name_reused",
            Self::NoTenant => "no_tenant",
        }
    }

    /// Only Redis can tell, as each event is offered.
    pub fn is_from_store(self) -> bool {
        matches!(self, Self::Unreadable | Self::IdReused | Self::NoTenant)
    }

    pub fn because(self, detail: impl Into<String>) -> Rejection {
        Rejection { cause: self, detail: detail.into() }
    }
}

/// Why a message cannot be an event.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rejection {
    pub cause: Cause,
    /// What is wrong, worded to follow the name of the part at fault.
    pub detail: String,
}

impl Rejection {
    /// The part at fault, as `POST /events` names it.
    pub fn field(&self) -> &'static str {
        match self.cause {
            Cause::Tenant | Cause::NameReused | Cause::NoTenant => "tenant",
            Cause::Type => "type",
            Cause::Id | Cause::IdReused => "id",
            Cause::Channels => "channels",
            _ => "data",
        }
    }
}

impl std::fmt::Display for Rejection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let part = match self.cause {
            Cause::Tenant | Cause::NameReused | Cause::NoTenant => "tenant header",
            Cause::Type => "routing key",
            Cause::Id | Cause::IdReused => "message id",
            Cause::Unreadable => "event",
            Cause::Channels => "channels header",
            _ => "payload",
        };
        write!(f, "{}: the {part} {}", self.cause.label(), self.detail)
    }
}

impl From<Rejection> for Invalid {
    fn from(rejection: Rejection) -> Self {
        Self::new(rejection.field(), rejection.detail)
    }
}

/// A message in the rejected queue.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
pub struct Rejected {
    /// Also in the message's `x-tallyhook-rejection` header.
    pub id: String,
    pub at: Timestamp,
    pub tenant: Option<String>,
    #[serde(rename = "type")]
    pub kind: String,
    pub event_id: Option<String>,
    pub reason: String,
    pub bytes: usize,
    /// The start of its body.
    pub excerpt: String,
}

impl Rejected {
    /// `None` if its header names no possible tenant.
    pub fn owner(&self) -> Option<TenantId> {
        self.tenant.as_deref().map_or(Ok(TenantId::default()), TenantId::parse).ok()
    }
}

/// An event as it arrived, before any check.
#[derive(Debug, Default)]
pub struct Candidate<'a> {
    pub tenant: Option<&'a str>,
    pub id: Option<&'a str>,
    pub kind: &'a str,
    pub body: &'a [u8],
    pub charset: Option<&'a str>,
    pub traceparent: Option<&'a str>,
    pub tracestate: Option<&'a str>,
    pub channels: &'a [String],
    pub media_type: Option<&'a str>,
}

impl Candidate<'_> {
    pub fn check(&self, max_payload: usize) -> Result<Event, Rejection> {
        let tenant = self.tenant.map(TenantId::parse).transpose().map_err(|bad| Cause::Tenant.because(bad.cause))?;
        check_name(self.kind, Cause::Type)?;
        channels::check(self.channels).map_err(|why| Cause::Channels.because(why))?;
        let payload = self.payload(max_payload)?;
        if self.media_type.is_some_and(|name| !payload.starts_with('"') || name.len() > limits::NAME_BYTES) {
            return Err(Cause::Shape.because("must be a JSON string, with a short media type, to be sent raw"));
        }
        let id = match self.id {
            Some(id) => check_name(id, Cause::Id).map(|()| id.to_owned())?,
            None => format!("evt_{}", ids::random_text(22)),
        };
        Ok(Event {
            tenant: tenant.unwrap_or_default(),
            generation: None,
            id,
            kind: self.kind.to_owned(),
            payload,
            traceparent: TraceContext::from_headers(self.traceparent, self.tracestate).map(TraceContext::to_text),
            published_at: None,
            channels: self.channels.into(),
            media_type: self.media_type.map(str::to_owned),
            may_be_late_repeat: false,
        })
    }

    fn payload(&self, max: usize) -> Result<String, Rejection> {
        let too_large = |size| Cause::TooLarge.because(format!("has {size} bytes; the limit is {max}"));
        // UTF-16 may halve when decoded; anything larger is refused unread.
        if self.body.len() / 2 > max + 8 {
            return Err(too_large(self.body.len()));
        }
        let text = text::decode(self.body, self.charset).map_err(|why| Cause::NotText.because(why))?;
        let payload = text.trim_matches([' ', '\t', '\r', '\n']);
        if payload.is_empty() {
            return Err(Cause::Empty.because("is empty; it must be a JSON value"));
        }
        if payload.len() > max {
            return Err(too_large(payload.len()));
        }
        serde_json::from_str::<serde::de::IgnoredAny>(&text)
            .map_err(|error| Cause::NotJson.because(format!("is not JSON: {error}")))?;
        if json::deeper_than(payload, limits::NESTING) {
            return Err(Cause::TooDeep.because(format!("is nested more than {} deep", limits::NESTING)));
        }
        Ok(payload.to_owned())
    }
}

/// Stands for each byte of a name that was not UTF-8.
pub const UNREADABLE: char = '\u{1a}';

/// Checks an event's type or id.
pub fn check_name(name: &str, cause: Cause) -> Result<(), Rejection> {
    if name.is_empty() || name.len() > limits::NAME_BYTES {
        return Err(cause.because(format!("must have 1 to {} bytes", limits::NAME_BYTES)));
    }
    // AMQP forbids a zero byte in a name.
    if name.contains(['\0', UNREADABLE]) {
        return Err(cause.because("must be UTF-8 text, without U+0000 or U+001A"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(body: &[u8]) -> Result<String, Cause> {
        Candidate { kind: "t", body, ..Default::default() }.check(300).map(|e| e.payload).map_err(|r| r.cause)
    }

    #[test]
    fn spelling_survives() {
        let payload = r#"{"z": 1.50, "a": "\u00e9\/\ud800", "n": 1e999}"#;
        assert_eq!(check(format!("\u{feff}{payload}\r\n").as_bytes()).unwrap(), payload);
    }

    #[test]
    fn each_fault_has_its_cause() {
        let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
        assert!(check(nested(128).as_bytes()).is_ok());
        assert_eq!(check(nested(129).as_bytes()), Err(Cause::TooDeep));
        assert_eq!(check(b" \r\n"), Err(Cause::Empty));
        assert_eq!(check(b"{} {}"), Err(Cause::NotJson));
        assert_eq!(check(b"\"\xff\""), Err(Cause::NotText));
        assert!(check(&[b'1'; 300]).is_ok());
        assert_eq!(check(&[b'1'; 301]), Err(Cause::TooLarge));
    }
}
