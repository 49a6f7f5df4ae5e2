//! A subscription's dialect, with what all dialects have in common around it.

use crate::{Dialect, Message, Profile, Request, Snippet, Writer};
use http::{HeaderMap, HeaderName, HeaderValue, header::USER_AGENT};
use tallyhook_core::{Invalid, Subscription, headers, trace::TraceContext};

pub struct Sender {
    pub dialect: &'static dyn Dialect,
    pub profile: Profile,
    writer: Box<dyn Writer>,
    extra: HeaderMap,
}

impl Sender {
    /// Fails if the subscription does not suit its dialect.
    pub fn new(subscription: &Subscription) -> Result<Self, Invalid> {
        let spec = &subscription.spec;
        let dialect = crate::find(&spec.dialect)?;
        let profile = dialect.profile();
        profile.check_options(&spec.options)?;
        let batch_fits = profile.can_batch || spec.batch.is_none();
        Invalid::unless(batch_fits, "batch", "cannot be used: this dialect sends one event in a request")?;
        let writer = dialect.writer(subscription)?;
        let own = writer.header_names();
        let mut extra = HeaderMap::new();
        for (name, value) in &spec.headers {
            let refuse = |cause| Invalid::new(format!("headers.{name}"), cause);
            if own.iter().any(|own| headers::same_name(own, name)) {
                return Err(refuse("is set by this dialect"));
            }
            let name = HeaderName::try_from(name).map_err(|_| refuse("is not a valid header name"))?;
            extra.insert(name, HeaderValue::try_from(value).map_err(|_| refuse("is not a valid header value"))?);
        }
        Ok(Self { dialect, profile, writer, extra })
    }

    pub fn write(&self, message: &Message<'_>) -> Result<Request, String> {
        let mut request = self.writer.write(message)?;
        if !request.headers.contains_key("webhook-id") {
            request = request.with("webhook-id", message.id.to_string());
        }
        let events = message.content.events();
        if !events.is_empty() {
            let numbers: Vec<_> = events.iter().map(|event| event.increment_id.to_string()).collect();
            request = request.with("webhook-increment-id", numbers.join(","));
        }
        for (name, value) in TraceContext::leading(events).into_iter().flat_map(TraceContext::headers) {
            request = request.with(name, value.into());
        }
        self.add_extra(&mut request.headers);
        Ok(request)
    }

    /// The headers of a request that carries no message.
    pub fn bare_headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        self.add_extra(&mut headers);
        headers
    }

    fn add_extra(&self, headers: &mut HeaderMap) {
        headers.entry(USER_AGENT).or_insert(HeaderValue::from_static(headers::USER_AGENT));
        for (name, value) in &self.extra {
            headers.insert(name, value.clone());
        }
    }

    pub fn snippet(&self) -> Snippet {
        self.writer.snippet()
    }

    pub fn is_slow(&self) -> bool {
        self.writer.is_slow()
    }

    pub fn public_key(&self) -> Option<String> {
        self.writer.public_key()
    }
}
