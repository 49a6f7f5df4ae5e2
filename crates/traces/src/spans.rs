//! The two kinds of span, named by OpenTelemetry's semantic conventions. Neither holds a payload, a header, an error's
//! text, or more of a URL than its origin: a path can be a secret too.

use crate::export::TRACER;
use opentelemetry::{
    Context, KeyValue, SpanId, TraceFlags, TraceId,
    trace::{Link, Span as _, SpanBuilder, SpanContext, SpanKind, Status, TraceContextExt, Tracer},
};
use opentelemetry_sdk::trace::Span;
use tallyhook_core::{Event, Timestamp, delivery::Numbered, trace::TraceContext};

fn remote(context: TraceContext<'_>) -> Option<SpanContext> {
    let mut parts = context.parent.split('-').skip(1);
    let trace = TraceId::from_hex(parts.next()?).ok()?;
    let span = SpanId::from_hex(parts.next()?).ok()?;
    let flags = TraceFlags::new(u8::from_str_radix(parts.next()?, 16).ok()?);
    let state = context.state.and_then(|state| state.parse().ok()).unwrap_or_default();
    Some(SpanContext::new(trace, span, flags, true, state)).filter(SpanContext::is_valid)
}

/// `None` unless it is sampled.
fn begin(builder: SpanBuilder, parent: Option<SpanContext>) -> Option<Box<Span>> {
    let parent = parent.map(|parent| Context::new().with_remote_span_context(parent)).unwrap_or_default();
    let span = TRACER.get()?.build_with_context(builder, &parent);
    span.is_recording().then(|| Box::new(span))
}

fn traceparent(span: &Span) -> String {
    let context = span.span_context();
    format!("00-{}-{}-{:02x}", context.trace_id(), context.span_id(), context.trace_flags())
}

fn fail(span: &mut Span, kind: String) {
    span.set_attribute(KeyValue::new("error.type", kind));
    span.set_status(Status::error(""));
}

/// From when a message is read until Redis has answered for its event. It also ends when it is dropped.
pub struct IntakeSpan(Box<Span>);

impl IntakeSpan {
    /// If it is sampled, the event carries its context from now on.
    pub fn begin(event: &mut Event, queue: impl FnOnce() -> String) -> Option<Self> {
        TRACER.get()?;
        let stored = event.traceparent.as_deref().map(TraceContext::of);
        let mut span = begin(SpanBuilder::from_name("process").with_kind(SpanKind::Consumer), stored.and_then(remote))?;
        let queue = queue();
        span.update_name(format!("process {queue}"));
        span.set_attributes([
            KeyValue::new("messaging.system", "rabbitmq"),
            KeyValue::new("messaging.operation.name", "process"),
            KeyValue::new("messaging.operation.type", "process"),
            KeyValue::new("messaging.destination.name", queue),
            KeyValue::new("messaging.rabbitmq.destination.routing_key", event.kind.clone()),
            KeyValue::new("messaging.message.id", event.id.clone()),
            KeyValue::new("tallyhook.tenant", event.tenant.to_string()),
        ]);
        if let Some(published) = event.published_at {
            span.set_attribute(KeyValue::new("tallyhook.queue_time_ms", Timestamp::now().since(published).0 as i64));
        }
        let state = stored.and_then(|stored| stored.state);
        event.traceparent = Some(TraceContext { parent: &traceparent(&span), state }.to_text());
        Some(Self(span))
    }

    /// `rejection` is the label of its cause.
    pub fn end(mut self, is_repeat: bool, rejection: Option<&'static str>) {
        if is_repeat {
            self.0.set_attribute(KeyValue::new("tallyhook.duplicate", true));
        }
        if let Some(cause) = rejection {
            fail(&mut self.0, cause.into());
        }
    }
}

/// All that a span may know of an endpoint's URL.
#[derive(Default)]
pub struct Origin {
    url: String,
    host: String,
    port: u16,
}

impl Origin {
    pub fn of(url: &str) -> Self {
        let Ok(url) = url::Url::parse(url) else { return Self::default() };
        Self {
            url: url.origin().ascii_serialization(),
            host: url.host_str().unwrap_or_default().trim_matches(['[', ']']).into(),
            port: url.port_or_known_default().unwrap_or_default(),
        }
    }
}

pub struct Attempt<'a> {
    pub origin: &'a Origin,
    pub tenant: &'a str,
    pub subscription: &'a str,
    pub events: &'a [Numbered],
    /// How many came before it.
    pub tries: u32,
}

pub struct AttemptSpan(Box<Span>);

impl AttemptSpan {
    /// A batch continues one event's trace, and links to those of the others.
    pub fn begin(Attempt { origin, tenant, subscription, events, tries }: Attempt<'_>) -> Option<Self> {
        TRACER.get()?;
        let leading = TraceContext::leading(events)?;
        let parent = remote(leading)?;
        let contexts = events.iter().filter_map(Numbered::trace).filter(|other| *other != leading).filter_map(remote);
        let builder = SpanBuilder::from_name("POST").with_kind(SpanKind::Client);
        let mut span = begin(builder.with_links(contexts.map(Link::with_context).collect()), Some(parent))?;
        span.set_attributes([
            KeyValue::new("http.request.method", "POST"),
            KeyValue::new("url.full", format!("{}/REDACTED", origin.url)),
            KeyValue::new("server.address", origin.host.clone()),
            KeyValue::new("server.port", i64::from(origin.port)),
            KeyValue::new("tallyhook.tenant", tenant.to_owned()),
            KeyValue::new("tallyhook.subscription_id", subscription.to_owned()),
            KeyValue::new("tallyhook.increment_id", events[0].increment_id as i64),
        ]);
        if tries > 0 {
            span.set_attribute(KeyValue::new("http.request.resend_count", i64::from(tries)));
        }
        Some(Self(span))
    }

    /// For the request's header.
    pub fn traceparent(&self) -> String {
        traceparent(&self.0)
    }

    /// `failure` is a short name for its kind. With an answer, the status names it.
    pub fn end(mut self, status: Option<u16>, failure: Option<&'static str>) {
        if let Some(status) = status {
            self.0.set_attribute(KeyValue::new("http.response.status_code", i64::from(status)));
        }
        if let Some(kind) = failure {
            fail(&mut self.0, status.map_or(kind.into(), |status| status.to_string()));
        }
    }
}
