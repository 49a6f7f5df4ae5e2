//! A subscription and its deliveries, as far as one actor may see them.

use crate::{Actor, Entry, redaction::Redactor};
use serde_json::Value;
use tallyhook_core::{
    Secret, Subscription, Timestamp,
    headers::{MASK, masked},
    likely_tokens,
    subscription::{Spec, may_hold_secret, split_at_path, without_credentials},
    tenant::Scope,
    token::Role,
};
use tallyhook_store::{State, Stored};

pub struct Visible {
    /// A small number that is unique within its tenant.
    pub sid: u32,
    /// Never with its signing secrets or its feed token. For an actor who may not manage it, with no credential at all.
    pub subscription: Subscription,
    pub state: State,
    pub(crate) stored: Stored,
    /// This request has made it, so its secrets are no news to the actor.
    pub(crate) is_new: bool,
    /// For an actor who may see no credential.
    pub(crate) redactor: Option<Redactor>,
}

fn hide_credentials(spec: &mut Spec) {
    spec.url = without_credentials(&spec.url);
    spec.headers.values_mut().for_each(|value| *value = MASK.into());
    if let Some(templates) = spec.options.get_mut("headers").and_then(|headers| headers.as_object_mut()) {
        templates.values_mut().for_each(|value| *value = MASK.into());
    }
    if let Some(oauth2) = &mut spec.oauth2 {
        oauth2.token_url = without_credentials(&oauth2.token_url);
        oauth2.client_secret = Secret::new(MASK);
    }
    if let Some(key) = spec.tls.as_mut().and_then(|tls| tls.client_key.as_mut()) {
        *key = Secret::new(MASK);
    }
}

fn without_tokens(text: &str) -> String {
    likely_tokens(text).fold(text.into(), |shown, token| shown.replacen(token, MASK, 1))
}

fn hide_likely_tokens(spec: &mut Spec) {
    for url in [&mut spec.url].into_iter().chain(spec.oauth2.iter_mut().map(|oauth2| &mut oauth2.token_url)) {
        let (origin, path) = split_at_path(url);
        *url = format!("{origin}{}", without_tokens(path));
    }
    if let Some(Value::String(body)) = spec.options.get_mut("body") {
        *body = without_tokens(body);
    }
}

/// Whether one who may manage it is shown what could be a credential.
fn shows_credentials(spec: &Spec) -> bool {
    spec.urls().any(|url| may_hold_secret(url))
        || masked(&spec.headers).values().any(|value| value != MASK)
        || spec.options.get("headers").and_then(Value::as_object).is_some_and(|templates| !templates.is_empty())
        || likely_tokens(spec.body_template()).next().is_some()
}

impl Visible {
    pub(crate) fn new(stored: Stored, actor: &Actor) -> Self {
        if actor.role() == Some(Role::Admin) && shows_credentials(&stored.subscription.spec) {
            actor.audit_look(&stored.subscription.tenant);
        }
        Self::unaudited(stored, actor)
    }

    /// For the request that has made it.
    pub(crate) fn created(stored: Stored, actor: &Actor) -> Self {
        Self { is_new: true, ..Self::unaudited(stored, actor) }
    }

    fn unaudited(stored: Stored, actor: &Actor) -> Self {
        let mut subscription = stored.subscription.clone();
        let mut state = stored.state.clone();
        subscription.spec.secret = Secret::new(MASK);
        subscription.feed_token = Secret::new(MASK);
        subscription.set_old_secrets(Vec::new());

        let redactor = (!actor.may(Scope::Manage)).then(|| Redactor::new(&stored.subscription));
        if let Some(redactor) = &redactor {
            hide_credentials(&mut subscription.spec);
            // A tenant's own program may know its endpoints by their paths.
            if actor.key().is_none() {
                hide_likely_tokens(&mut subscription.spec);
            }
            subscription.notes.clear();
            state.last_error = redactor.error(&state.last_error, Timestamp(state.last_sent));
        }
        Self { sid: stored.location.sid, subscription, state, stored, is_new: false, redactor }
    }

    /// An endpoint's answer may quote the request, credentials and all.
    pub(crate) fn redact(&self, entry: &mut Entry) {
        if let Some(redactor) = &self.redactor {
            entry.attempts.iter_mut().for_each(|attempt| redactor.attempt(attempt));
        }
    }
}
