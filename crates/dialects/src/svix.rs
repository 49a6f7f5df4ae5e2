//! Svix's requests: the bare payload, signed as in Standard Webhooks, with the message's own id.

use crate::{
    Dialect, Message, Profile, Request, Snippet, Writer,
    standard::{Signers, Standard},
};
use tallyhook_core::{
    Invalid, Secret, Span, Subscription, TenantId, delivery::Numbered, ids::EventHash, json, ksuid, retry::Schedule,
    subscription::Options,
};

pub const NAME: &str = "svix";
/// Svix sends one set or the other, and its verifiers take either.
const HEADERS: [&str; 6] =
    ["svix-id", "svix-timestamp", "svix-signature", "webhook-id", "webhook-timestamp", "webhook-signature"];

const VERIFY: &str = "from svix.webhooks import Webhook

# Raises an error unless the request is genuine and recent. Pass the body as it came.
Webhook(secret).verify(body, headers)";

/// The same for every endpoint and retry.
pub fn message_id(tenant: &TenantId, event: &Numbered) -> String {
    ksuid::message_id(EventHash::of(tenant.as_str(), &event.id), event.published_at)
}

pub(crate) struct Svix;

impl Dialect for Svix {
    fn name(&self) -> &'static str {
        NAME
    }

    fn profile(&self) -> Profile {
        let first = [Span::seconds(5), Span::minutes(5), Span::minutes(30)];
        let retry = Schedule(first.into_iter().chain([2, 5, 10, 10].map(Span::hours)).collect());
        Profile { retry, timeout: Span::seconds(30), can_overlap: true, ..Profile::usual("Svix") }
    }

    fn new_secret(&self, options: &Options, old: Option<&Secret>) -> Secret {
        Standard.new_secret(options, old)
    }

    fn writer(&self, subscription: &Subscription) -> Result<Box<dyn Writer>, Invalid> {
        Ok(Box::new(Endpoint { tenant: subscription.tenant.clone(), signers: Signers::new(subscription)? }))
    }
}

struct Endpoint {
    tenant: TenantId,
    signers: Signers,
}

impl Writer for Endpoint {
    fn write(&self, message: &Message<'_>) -> Result<Request, String> {
        let event = message.content.one()?;
        let body = if event.media_type.is_some() { json::unquote(&event.payload) } else { event.payload.to_string() };
        let id = message_id(&self.tenant, event);
        let (time, signatures) = self.signers.sign(&id, message, &body);
        let values = [id, time, signatures];
        let own_type = event.media_type.as_deref().map(|name| ("content-type", name.into()));
        let headers = HEADERS.into_iter().zip(values.into_iter().cycle()).chain(own_type);
        Ok(headers.fold(Request::json(body), |request, (name, value)| request.with(name, value)))
    }

    fn header_names(&self) -> Vec<String> {
        HEADERS.map(String::from).into()
    }

    fn snippet(&self) -> Snippet {
        if self.public_key().is_some() { self.signers.snippet() } else { Snippet::python(VERIFY) }
    }

    fn public_key(&self) -> Option<String> {
        self.signers.public_key()
    }
}
