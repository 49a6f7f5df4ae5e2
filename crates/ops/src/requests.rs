//! A delivery's request, written again for people to look at. Requests are not stored.

use crate::{Access, Backend, Look, Result, Visible};
use tallyhook_core::{
    Timestamp,
    delivery::Numbered,
    headers::{self, Headers, MASK},
};
use tallyhook_dialects::{Addressee, Content, Message, MessageId, Request, Sender};
use tallyhook_store::{Entry, Stored};

/// Headers that hold no credential and no signature.
const HARMLESS: [&str; 7] = [
    "content-type",
    "user-agent",
    "webhook-id",
    "webhook-increment-id",
    "webhook-timestamp",
    "svix-id",
    "svix-timestamp",
];

/// By the subscription's present settings, at the time of the last attempt.
#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct SentRequest {
    /// Credentials are hidden.
    #[schema(value_type = std::collections::BTreeMap<String, String>)]
    pub headers: Headers,
    pub body: String,
}

impl Backend {
    /// The inner error is why this event cannot be written with these settings.
    pub(crate) async fn write_request(
        &self,
        Stored { subscription, location, state }: &Stored,
        sender: &Sender,
        event: &Numbered,
        at: Timestamp,
    ) -> Result<Result<Request, String>> {
        let identity = if sender.profile.needs_identity { Some(self.identity().await?) } else { None };
        let is_batch = subscription.spec.batch.is_some();
        let content = if is_batch { Content::Batch(std::slice::from_ref(event)) } else { Content::One(event) };
        let to = Addressee { id: &subscription.id, sid: location.sid, traceable_from: state.traceable_from };
        Ok(sender.write(&Message { id: MessageId::new(to, content, &[]), content, sent_at: at, now: at, identity }))
    }
}

impl<R: Look> Access<R> {
    /// `None` if it cannot be written: there is no URL, its payload is erased, or it goes in a batch, whose other members
    /// are not known.
    pub async fn request_of(&self, of: &Visible, entry: &Entry) -> Result<Option<SentRequest>> {
        let subscription = &of.stored.subscription;
        let with_signatures = of.redactor.is_none();
        if subscription.spec.is_feed_only()
            || subscription.spec.batch.is_some()
            || entry.event.erased
            || !entry.readable
        {
            return Ok(None);
        }
        let sender = Sender::new(subscription)?;
        let at = entry.attempts.last().map_or_else(Timestamp::now, |last| last.at);
        let Ok(request) = self.backend().write_request(&of.stored, &sender, &entry.event, at).await? else {
            return Ok(None);
        };
        let extra = headers::masked(&subscription.spec.headers);
        let shown = request.headers.iter().map(|(name, value)| {
            let own =
                extra.iter().find(|(own, _)| own.eq_ignore_ascii_case(name.as_str())).map(|(_, value)| value.clone());
            let value = own.unwrap_or_else(|| String::from_utf8_lossy(value.as_bytes()).into());
            (name.to_string(), if with_signatures || HARMLESS.contains(&name.as_str()) { value } else { MASK.into() })
        });
        let body = String::from_utf8_lossy(&request.body);
        let body = match &of.redactor {
            // A body that is signed inside also holds a link that ends the subscription.
            Some(_) if sender.profile.needs_identity => MASK.into(),
            // A template may quote the URL.
            Some(redactor) if subscription.spec.dialect == "custom" => redactor.text(&body),
            _ => body.into(),
        };
        Ok(Some(SentRequest { headers: shown.collect(), body }))
    }
}
