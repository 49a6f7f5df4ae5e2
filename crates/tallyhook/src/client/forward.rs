//! Posts an event from a feed to a local address, as a delivery would be posted.

use anyhow::{Context, Result, anyhow, ensure};
use std::time::Duration;
use tallyhook_core::{Secret, Spec, Subscription, TenantId, Timestamp, delivery::Numbered, subscription::parse_url};
use tallyhook_dialects::{Addressee, Content, Message, MessageId, Sender};
use tallyhook_receiver::Event;

const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Forwarder {
    client: reqwest::Client,
    url: url::Url,
    sender: Sender,
    /// Makes an event's `Webhook-Id` the same in every run.
    subscription_id: String,
}

impl Forwarder {
    pub fn new(url: &str, secret: &str, subscription_id: &str) -> Result<Self> {
        ensure!(!secret.starts_with("whpk_"), "--secret is a public key, which cannot sign; give the whsk_ secret");
        let defaults = tallyhook_dialects::defaults(tallyhook_dialects::find("standard")?, &Default::default());
        let spec = Spec { secret: Secret::new(secret), ..defaults };
        let subscription = Subscription::new(subscription_id.into(), TenantId::default(), spec, Secret::default());
        let sender = Sender::new(&subscription).map_err(|bad| anyhow!("--secret {}", bad.cause))?;
        let url = parse_url(url, "--forward")?;
        let client = super::client_for(&url).no_proxy().redirect(reqwest::redirect::Policy::none());
        let client = client.http1_title_case_headers().timeout(TIMEOUT).build()?;
        Ok(Self { client, url, sender, subscription_id: subscription_id.into() })
    }

    /// Returns the answer's status.
    pub async fn post(&self, event: &Event) -> Result<u16> {
        let numbered = Numbered {
            increment_id: event.increment_id,
            id: event.id.as_str().into(),
            kind: event.kind.as_str().into(),
            accepted_at: event.timestamp.parse().map_err(|cause| anyhow!("the event's timestamp {cause}"))?,
            payload: event.data.get().into(),
            erased: event.erased,
            ..Numbered::default()
        };
        let content = Content::One(&numbered);
        let to = Addressee { id: &self.subscription_id, sid: 0, traceable_from: u64::MAX };
        let now = Timestamp::now();
        let message = Message { id: MessageId::new(to, content, &[]), content, sent_at: now, now, identity: None };
        let request = self.sender.write(&message).map_err(|cause| anyhow!(cause))?;
        let answer = self.client.post(self.url.clone()).headers(request.headers).body(request.body).send().await;
        Ok(answer.map_err(reqwest::Error::without_url).context("no answer")?.status().as_u16())
    }
}
