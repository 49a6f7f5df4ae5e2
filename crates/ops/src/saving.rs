//! The checks that a subscription must pass, and its write.

use crate::{Backend, Error, Result, subscriptions::unique_text};
use http::Method;
use tallyhook_core::{
    Invalid, Span, Spec, Subscription,
    subscription::{Labels, Status},
};
use tallyhook_dialects::{Handshake, Sender};
use tallyhook_store::{Imported, Save, Saved, Stored};
use url::Url;

const LONGEST_HEAD_CHECK: Span = Span::seconds(15);

/// A subscription that has been checked.
pub(crate) struct Write<'a> {
    pub subscription: &'a Subscription,
    pub sender: &'a Sender,
    pub old: Option<&'a Stored>,
    pub status: Status,
    /// Its receiver is asked to confirm it.
    pub asks: bool,
    pub imported: Imported,
}

fn has_new_url(spec: &Spec, before: Option<&Spec>) -> bool {
    before.is_none_or(|before| before.url != spec.url)
}

fn has_new_endpoint(spec: &Spec, before: Option<&Spec>) -> bool {
    has_new_url(spec, before) || before.is_some_and(|before| before.oauth2 != spec.oauth2 || before.tls != spec.tls)
}

impl Backend {
    /// `status` is the one that a new subscription starts with.
    pub(crate) async fn save(
        &self,
        subscription: &Subscription,
        old: Option<&Stored>,
        status: Status,
    ) -> Result<Saved> {
        let spec = &subscription.spec;
        let before = old.map(|old| &old.subscription.spec);
        let sender = self.check(subscription, before)?;
        if has_new_endpoint(spec, before) && !spec.is_feed_only() {
            self.egress.vet(spec).await?;
        }
        let handshake = has_new_url(spec, before).then_some(sender.profile.handshake);
        if handshake == Some(Handshake::Head) {
            self.check_head(spec, &sender).await?;
        }
        let asks = matches!(handshake, Some(Handshake::Confirmation { .. }));
        self.write(Write { subscription, sender: &sender, old, status, asks, imported: Imported::default() }).await
    }

    /// The checks that need no network.
    pub(crate) fn check(&self, subscription: &Subscription, before: Option<&Spec>) -> Result<Sender> {
        let spec = &subscription.spec;
        spec.check()?;
        let sender = Sender::new(subscription)?;
        if !spec.is_feed_only() {
            self.egress.endpoint(spec, sender.profile.connect_timeout)?;
        }
        self.require_https(spec, before)?;
        Ok(sender)
    }

    pub(crate) async fn write(
        &self,
        Write { subscription, sender, old, status, asks, imported }: Write<'_>,
    ) -> Result<Saved> {
        let spec = &subscription.spec;
        if sender.profile.needs_identity {
            self.identity().await?;
        }
        let Labels { endpoint_id, uid, .. } = subscription.labels.clone();
        let texts = sender.dialect.unique(spec).into_iter().chain(endpoint_id).chain(uid);
        let unique = texts.map(|text| unique_text(&spec.dialect, &text));
        let save = Save {
            subscription,
            replaces: old.map_or(0, |old| old.state.version),
            status,
            imported,
            unique: &unique.collect::<Vec<_>>(),
            limit: self.config.subscriptions_per_tenant,
            new_endpoint: has_new_endpoint(spec, old.map(|old| &old.subscription.spec)),
            confirm: asks,
        };
        let saved = self.store.save(save).await?;
        if let Saved::Done(stored) = &saved {
            self.wake(stored);
        }
        Ok(saved)
    }

    pub(crate) fn too_many_subscriptions(&self) -> Error {
        let most = self.config.subscriptions_per_tenant;
        Error::invalid("tenant", format!("has {most} subscriptions, which is the limit"))
    }

    /// An endpoint from before the setting may stay as it is.
    fn require_https(&self, spec: &Spec, before: Option<&Spec>) -> Result<(), Invalid> {
        let token_url = |spec: &Spec| spec.oauth2.as_ref().map(|oauth2| oauth2.token_url.clone());
        let urls = [
            ("url", Some(spec.url.clone()), before.map(|before| before.url.clone())),
            ("oauth2.token_url", token_url(spec), before.and_then(token_url)),
        ];
        for (field, url, old) in urls {
            let is_plain = url.as_ref().and_then(|url| Url::parse(url).ok()).is_some_and(|url| url.scheme() == "http");
            Invalid::unless(!(self.config.https_only && is_plain && url != old), field, "must start with https://")?;
        }
        Ok(())
    }

    async fn check_head(&self, spec: &Spec, sender: &Sender) -> Result<()> {
        let brief = Spec { timeout: spec.timeout.min(LONGEST_HEAD_CHECK), ..spec.clone() };
        let endpoint = self.egress.endpoint(&brief, sender.profile.connect_timeout)?;
        let outcome = match endpoint.send(Method::HEAD, sender.bare_headers(), Default::default()).await {
            Ok(answer) if answer.status == 200 => return Ok(()),
            Ok(answer) => format!("it answered {}", answer.status),
            Err(failure) => failure.to_string(),
        };
        Err(Error::invalid("url", format!("must answer a HEAD request with 200: {outcome}")))
    }
}
