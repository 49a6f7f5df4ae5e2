//! Finding, creating, changing and controlling subscriptions.

use crate::{
    Access, Backend, Error, Look, Manage, Result, Steers, TRIES_AGAINST_OTHERS, Visible, feed::new_feed_token,
};
use std::collections::BTreeMap;
use tallyhook_core::{
    Invalid, Spec, Subscription, TenantId, Timestamp,
    audit::changed_fields,
    draft::Draft,
    headers::Headers,
    ksuid, limits,
    subscription::{Labels, Options, Status},
    tenant::Scope,
};
use tallyhook_dialects::svix;
use tallyhook_store::{self as store, Controlled, Saved, Stored};

#[derive(Default)]
pub struct Creation {
    pub draft: Draft,
    pub notes: BTreeMap<String, String>,
    pub labels: Labels,
    pub disabled: bool,
    /// If an equal subscription exists, give that one rather than a conflict.
    pub or_existing: bool,
    /// Sign with the secret of the key that makes it, as one vendor does.
    pub signs_with_key: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Pause,
    Resume,
    Disable,
    /// Send an unconfirmed one a new request to confirm.
    Ask,
}

pub(crate) fn missing() -> Error {
    Error::not_found("subscription")
}

pub(crate) fn unconfirmed() -> Error {
    Error::conflict("the subscription's receiver has not confirmed it").coded("subscription_stopped")
}

pub(crate) fn require_url(of: &Stored) -> Result<()> {
    match of.subscription.spec.is_feed_only() {
        true => Err(Error::conflict("the subscription has no URL, so nothing is sent; its events are in its feed")),
        false => Ok(()),
    }
}

pub(crate) fn unique_text(dialect: &str, text: &str) -> String {
    format!("{dialect}\n{text}")
}

/// The names of the fields that differ.
pub(crate) fn changes(old: &Subscription, new: &Subscription) -> Vec<String> {
    let mut fields = changed_fields(&old.spec, &new.spec);
    fields.extend(changed_fields(&old.labels, &new.labels));
    fields.extend((old.feed_token != new.feed_token).then(|| "feed_token".into()));
    fields.extend(old.old_secrets().ne(new.old_secrets()).then(|| "previous".into()));
    fields
}

pub(crate) fn taken(other: &Stored) -> Error {
    match &other.subscription.labels.endpoint_id {
        Some(id) => Error::conflict(format!("is taken, by {id}")).on("uid"),
        None => Error::conflict(format!("is already subscribed, by {}", other.subscription.id)).on("url"),
    }
}

impl<R: Look> Access<R> {
    pub(crate) fn visible(&self, stored: Stored) -> Visible {
        Visible::new(stored, self.actor())
    }

    pub async fn subscription(&self, id: &str) -> Result<Visible> {
        Ok(self.visible(self.backend().subscription(self.tenant(), id).await?))
    }

    pub async fn subscription_at(&self, sid: u32) -> Result<Option<Visible>> {
        let found = self.backend().store.subscription_at(self.tenant(), sid).await?;
        Ok(found.map(|stored| self.visible(stored)))
    }

    /// By either of the names in its labels.
    pub async fn labelled(&self, name: &str) -> Result<Option<Visible>> {
        let found = self.backend().store.subscription_with(self.tenant(), &unique_text(svix::NAME, name)).await?;
        Ok(found.map(|stored| self.visible(stored)))
    }

    /// Oldest first, with the sid that the next page starts after.
    pub async fn subscriptions(&self, after: u32, limit: usize) -> Result<(Vec<Visible>, Option<u32>)> {
        let (found, next) = self.backend().store.subscriptions(self.tenant(), after, limit).await?;
        Ok((found.into_iter().map(|stored| self.visible(stored)).collect(), next))
    }

    /// All in one dialect, oldest first.
    pub async fn subscriptions_in(&self, dialect: &str) -> Result<Vec<Visible>> {
        let mut all = Vec::new();
        let mut cursor = Some(0);
        while let Some(after) = cursor {
            let (page, next) = self.subscriptions(after, limits::PAGE).await?;
            all.extend(page.into_iter().filter(|one| one.subscription.spec.dialect == dialect));
            cursor = next;
        }
        Ok(all)
    }
}

impl Access<Manage> {
    pub async fn create(&self, creation: Creation) -> Result<Visible> {
        let Creation { mut draft, notes, mut labels, disabled, or_existing, signs_with_key } = creation;
        let backend = self.backend();
        if signs_with_key {
            draft.secret = self.actor().key().map(|key| key.secret.clone());
        }
        let chosen = draft.options.clone().flatten().unwrap_or_default();
        let defaults = backend.defaults(draft.dialect.as_deref().unwrap_or("standard"), &chosen)?;
        let spec = draft.apply(&defaults, &defaults)?;
        backend.refuse_alias(self.tenant()).await?;
        if spec.dialect == svix::NAME {
            labels.endpoint_id.get_or_insert_with(|| ksuid::random("ep_"));
        }
        let id = backend.store.new_subscription_id(self.tenant());
        let new =
            Subscription { notes, labels, ..Subscription::new(id, self.tenant().clone(), spec, new_feed_token()) };
        match backend.save(&new, None, if disabled { Status::Disabled } else { Status::Active }).await? {
            Saved::Done(stored) => {
                self.audit("subscription.created", &new.id).await;
                Ok(Visible::created(stored, self.actor()))
            }
            Saved::Taken(other) if or_existing => Ok(self.visible(other)),
            Saved::Taken(other) => Err(taken(&other)),
            _ => Err(backend.too_many_subscriptions()),
        }
    }

    pub async fn change(&self, id: &str, draft: Draft) -> Result<Visible> {
        self.change_with(id, |_, _| Ok(draft.clone())).await
    }

    /// `write` makes the draft, given the headers as they are. It may also change the labels.
    pub async fn change_with(
        &self,
        id: &str,
        write: impl Fn(&Headers, &mut Labels) -> Result<Draft, Invalid>,
    ) -> Result<Visible> {
        let edit = |subscription: &mut Subscription| {
            let old = &subscription.spec;
            let draft = write(&old.headers, &mut subscription.labels)?;
            let spec = draft.apply(old, &self.backend().defaults(&old.dialect, &old.options)?)?;
            if spec.headers != old.headers {
                subscription.notes.clear();
            }
            if spec.secret != old.secret {
                subscription.set_old_secrets(Vec::new());
            }
            subscription.spec = spec;
            Ok(())
        };
        self.rewrite(id, "subscription.changed", edit).await
    }

    /// Reads, edits and saves, again if someone else saved in between.
    pub(crate) async fn rewrite(
        &self,
        id: &str,
        action: &str,
        edit: impl Fn(&mut Subscription) -> Result<()>,
    ) -> Result<Visible> {
        let backend = self.backend();
        for _ in 0..TRIES_AGAINST_OTHERS {
            let old = backend.subscription(self.tenant(), id).await?;
            let mut new = Subscription { updated_at: Timestamp::now(), ..old.subscription.clone() };
            edit(&mut new)?;
            new.credentials_changed_at = Some(match old.subscription.spec.has_credentials_beyond(&new.spec) {
                true => backend.store.now().await?,
                false => old.subscription.credentials_changed(),
            });
            match backend.save(&new, Some(&old), old.state.status).await? {
                Saved::Done(stored) => {
                    self.actor().audit_change(action, Some(self.tenant()), id, changes(&old.subscription, &new)).await;
                    return Ok(self.visible(stored));
                }
                Saved::Taken(other) => return Err(taken(&other)),
                Saved::Changed => {}
                Saved::Missing | Saved::TooMany => return Err(missing()),
            }
        }
        Err(Error::conflict("others keep changing this subscription; try again"))
    }

    pub async fn delete(&self, id: &str) -> Result<()> {
        self.backend().control(self.tenant(), id, store::Action::Delete).await?;
        self.audit("subscription.deleted", id).await;
        Ok(())
    }
}

impl<R: Steers> Access<R> {
    pub async fn control(&self, id: &str, action: Action) -> Result<Visible> {
        if matches!(action, Action::Disable | Action::Ask) {
            self.actor().require(Scope::Manage)?;
        }
        if matches!(action, Action::Pause | Action::Disable) {
            require_url(&self.backend().subscription(self.tenant(), id).await?)?;
        }
        let (action, name) = match action {
            Action::Pause => (store::Action::Pause, "subscription.paused"),
            Action::Resume => (store::Action::Resume, "subscription.resumed"),
            Action::Disable => (store::Action::Disable, "subscription.disabled"),
            Action::Ask => (store::Action::Ask, "subscription.asked"),
        };
        let stored = self.backend().control(self.tenant(), id, action).await?.ok_or_else(missing)?;
        self.audit(name, id).await;
        Ok(self.visible(stored))
    }
}

impl Backend {
    pub(crate) async fn subscription(&self, tenant: &TenantId, id: &str) -> Result<Stored> {
        self.store.subscription_of(tenant, id).await?.ok_or_else(missing)
    }

    fn defaults(&self, dialect: &str, chosen: &Options) -> Result<Spec> {
        let options = self.config.default_options.get(dialect).cloned().unwrap_or_default();
        Ok(Spec { options, ..tallyhook_dialects::defaults(tallyhook_dialects::find(dialect)?, chosen) })
    }

    /// `None` once it is deleted.
    pub(crate) async fn control(&self, tenant: &TenantId, id: &str, action: store::Action) -> Result<Option<Stored>> {
        match self.store.control(tenant, id, action).await? {
            Controlled::Done(stored) => {
                self.wake(&stored);
                Ok(Some(*stored))
            }
            Controlled::Deleted => Ok(None),
            Controlled::Missing => Err(missing()),
            Controlled::Unconfirmed => Err(unconfirmed()),
            Controlled::Outdated => Err(Error::conflict("this link is from before the subscription last changed")),
        }
    }

    /// Tells deliverers, if the change may have let something go.
    pub(crate) fn wake(&self, stored: &Stored) {
        if stored.state.pending > 0 || stored.state.status == Status::Unconfirmed {
            self.notifier.notify(&[stored.location.partition]);
        }
    }
}
