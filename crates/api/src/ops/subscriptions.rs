//! Creating, changing and controlling subscriptions.

use crate::{
    App, audit,
    auth::FEED_TOKEN_PREFIX,
    fault::{Fault, Result},
};
use axum::http::Method;
use serde::Deserialize;
use std::collections::BTreeMap;
use tallyhook_core::{
    Secret, Span, Spec, Subscription, TenantId, Timestamp,
    draft::Draft,
    ids, ksuid, limits,
    subscription::{Labels, Options, Status},
};
use tallyhook_dialects::{Handshake, Sender, svix};
use tallyhook_store::{Action, Controlled, Save, Saved, Stored};

const USUAL_OVERLAP: Span = Span::hours(24);
const LONGEST_OVERLAP: Span = Span::hours(30 * 24);
const LONGEST_HEAD_CHECK: Span = Span::seconds(15);
const TRIES_AGAINST_OTHERS: usize = 20;

#[derive(Default)]
pub(crate) struct Creation {
    pub draft: Draft,
    pub notes: BTreeMap<String, String>,
    pub labels: Labels,
    pub disabled: bool,
    /// If an equal subscription exists, give that one rather than a conflict.
    pub or_existing: bool,
}

#[derive(Default, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rotation {
    /// The new secret: made for you unless given.
    pub secret: Option<Secret>,
    /// How long the old secret signs too: 24h unless given. Only `standard` and `svix` can overlap.
    pub overlap: Option<Span>,
    /// Replace the feed token as well, at once.
    pub feed_token: bool,
}

fn new_feed_token() -> Secret {
    Secret::new(format!("{FEED_TOKEN_PREFIX}{}", ids::random_text(32)))
}

fn audit_name(action: Action) -> Option<&'static str> {
    Some(match action {
        Action::Pause => "subscription.paused",
        Action::Resume => "subscription.resumed",
        Action::Disable => "subscription.disabled",
        Action::Delete => "subscription.deleted",
        Action::Ask => "subscription.asked",
        Action::Confirm(_) => "subscription.confirmed",
        Action::Unsubscribe => "subscription.unsubscribed",
        Action::Probe => return None,
    })
}

fn missing() -> Fault {
    Fault::not_found("subscription")
}

fn unique_text(dialect: &str, text: &str) -> String {
    format!("{dialect}\n{text}")
}

fn taken(other: &Stored) -> Fault {
    match &other.subscription.labels.endpoint_id {
        Some(id) => Fault::conflict(format!("is taken, by {id}")).on("uid"),
        None => Fault::conflict(format!("is already subscribed, by {}", other.subscription.id)).on("url"),
    }
}

impl App {
    pub async fn subscription(&self, tenant: &TenantId, id: &str) -> Result<Stored> {
        self.store.subscription(id).await?.filter(|stored| stored.subscription.tenant == *tenant).ok_or_else(missing)
    }

    /// By either of the names in its labels.
    pub async fn labelled(&self, tenant: &TenantId, name: &str) -> Result<Option<Stored>> {
        Ok(self.store.subscription_with(tenant, &unique_text(svix::NAME, name)).await?)
    }

    /// All of a tenant's subscriptions in one dialect, oldest first.
    pub async fn subscriptions_in(&self, tenant: &TenantId, dialect: &str) -> Result<Vec<Stored>> {
        let (mut all, mut next) = (Vec::new(), Some(0));
        while let Some(after) = next {
            let page;
            (page, next) = self.store.subscriptions(tenant, after, limits::PAGE).await?;
            all.extend(page.into_iter().filter(|stored| stored.subscription.spec.dialect == dialect));
        }
        Ok(all)
    }

    /// Whether its secret is also that of an API key, as one vendor has it.
    pub async fn signs_with_key(&self, stored: &Stored) -> Result<bool> {
        Ok(self.store.key_with_secret(stored.subscription.spec.secret.expose()).await?.is_some())
    }

    fn defaults(&self, dialect: &str, chosen: &Options) -> Result<Spec> {
        let options = self.config.default_options.get(dialect).cloned().unwrap_or_default();
        Ok(Spec { options, ..tallyhook_dialects::defaults(tallyhook_dialects::find(dialect)?, chosen) })
    }

    pub async fn create(&self, tenant: &TenantId, creation: Creation) -> Result<Stored> {
        let Creation { draft, notes, mut labels, disabled, or_existing } = creation;
        let chosen = draft.options.clone().flatten().unwrap_or_default();
        let defaults = self.defaults(draft.dialect.as_deref().unwrap_or("standard"), &chosen)?;
        let spec = draft.apply(&defaults, &defaults)?;
        self.refuse_alias(tenant).await?;
        if spec.dialect == svix::NAME {
            labels.endpoint_id.get_or_insert_with(|| ksuid::random("ep_"));
        }
        let id = self.store.new_subscription_id(tenant);
        let subscription =
            Subscription { notes, labels, ..Subscription::new(id, tenant.clone(), spec, new_feed_token()) };
        match self.save(&subscription, None, disabled).await? {
            Saved::Done(stored) => {
                audit::record("subscription.created", Some(tenant), &subscription.id);
                Ok(stored)
            }
            Saved::Taken(other) if or_existing => Ok(other),
            Saved::Taken(other) => Err(taken(&other)),
            _ => {
                let cause = format!("has {} subscriptions, which is the limit", self.config.subscriptions_per_tenant);
                Err(Fault::invalid("tenant", cause))
            }
        }
    }

    pub async fn change(&self, tenant: &TenantId, id: &str, draft: Draft) -> Result<Stored> {
        self.change_with(tenant, id, |_| Ok(draft.clone())).await
    }

    /// `write` makes the draft from the subscription as it is, and may change its labels.
    pub async fn change_with(
        &self,
        tenant: &TenantId,
        id: &str,
        write: impl Fn(&mut Subscription) -> Result<Draft>,
    ) -> Result<Stored> {
        self.rewrite(tenant, id, "subscription.changed", |subscription| {
            let draft = write(subscription)?;
            let old = &subscription.spec;
            let spec = draft.apply(old, &self.defaults(&old.dialect, &old.options)?)?;
            if spec.headers != old.headers {
                subscription.notes.clear();
            }
            if spec.secret != old.secret {
                subscription.set_old_secrets(Vec::new());
            }
            subscription.spec = spec;
            Ok(())
        })
        .await
    }

    pub async fn rotate(&self, tenant: &TenantId, id: &str, rotation: Rotation) -> Result<Stored> {
        let now = self.store.now().await?;
        self.rewrite(tenant, id, "secret.rotated", |subscription| {
            let mut old: Vec<_> = subscription.old_secrets().filter(|(_, until)| *until > now).cloned().collect();
            let spec = &mut subscription.spec;
            let dialect = tallyhook_dialects::find(&spec.dialect)?;
            let overlap = match (rotation.overlap, dialect.profile().can_overlap) {
                (None, true) => USUAL_OVERLAP,
                (None | Some(Span(0)), _) => Span(0),
                (Some(_), false) => {
                    return Err(Fault::invalid("overlap", "cannot be used: this dialect has one signature"));
                }
                (Some(long), true) if long > LONGEST_OVERLAP => {
                    return Err(Fault::invalid("overlap", format!("may be up to {LONGEST_OVERLAP}")));
                }
                (Some(overlap), true) => overlap,
            };
            let new = rotation.secret.clone().unwrap_or_else(|| dialect.new_secret(&spec.options, Some(&spec.secret)));
            // The same request twice changes nothing. The present secret with no overlap ends all the old ones.
            old.retain(|(secret, _)| *secret != new && (new != spec.secret || overlap.0 > 0));
            let replaced = std::mem::replace(&mut spec.secret, new);
            if replaced != spec.secret && overlap.0 > 0 {
                old.insert(0, (replaced, now + overlap));
            }
            old.truncate(limits::RETIRING_SECRETS);
            subscription.set_old_secrets(old);
            if rotation.feed_token {
                subscription.feed_token = new_feed_token();
            }
            Ok(())
        })
        .await
    }

    /// Reads, edits and saves, again if someone else saved in between.
    async fn rewrite(
        &self,
        tenant: &TenantId,
        id: &str,
        action: &str,
        edit: impl Fn(&mut Subscription) -> Result<()>,
    ) -> Result<Stored> {
        for _ in 0..TRIES_AGAINST_OTHERS {
            let old = self.subscription(tenant, id).await?;
            let mut new = Subscription { updated_at: Timestamp::now(), ..old.subscription.clone() };
            edit(&mut new)?;
            match self.save(&new, Some(&old), false).await? {
                Saved::Done(stored) => {
                    audit::record(action, Some(tenant), id);
                    return Ok(stored);
                }
                Saved::Taken(other) => return Err(taken(&other)),
                Saved::Changed => {}
                Saved::Missing | Saved::TooMany => return Err(missing()),
            }
        }
        Err(Fault::conflict("others keep changing this subscription; try again"))
    }

    /// Every check that a subscription must pass, then the write.
    async fn save(&self, subscription: &Subscription, old: Option<&Stored>, disabled: bool) -> Result<Saved> {
        let spec = &subscription.spec;
        spec.check()?;
        let sender = Sender::new(subscription)?;
        self.egress.endpoint(spec, sender.profile.connect_timeout)?;
        let before = old.map(|old| &old.subscription.spec);
        let new_url = before.is_none_or(|before| before.url != spec.url);
        let new_endpoint = new_url || before.is_some_and(|b| b.oauth2 != spec.oauth2 || b.tls != spec.tls);
        if new_endpoint {
            self.egress.vet(spec).await?;
        }
        if new_url && sender.profile.handshake == Handshake::Head {
            self.check_head(spec, &sender).await?;
        }
        if sender.profile.needs_identity {
            self.identity().await?;
        }
        let Labels { endpoint_id, uid, .. } = subscription.labels.clone();
        let texts = sender.dialect.unique(spec).into_iter().chain(endpoint_id).chain(uid);
        let unique = texts.map(|text| unique_text(&spec.dialect, &text));
        let save = Save {
            subscription,
            replaces: old.map_or(0, |old| old.state.version),
            disabled,
            unique: &unique.collect::<Vec<_>>(),
            limit: self.config.subscriptions_per_tenant,
            new_endpoint,
            confirm: new_url && matches!(sender.profile.handshake, Handshake::Confirmation { .. }),
        };
        let saved = self.store.save(save).await?;
        if let Saved::Done(stored) = &saved {
            self.wake(stored);
        }
        Ok(saved)
    }

    async fn check_head(&self, spec: &Spec, sender: &Sender) -> Result<()> {
        let brief = Spec { timeout: spec.timeout.min(LONGEST_HEAD_CHECK), ..spec.clone() };
        let endpoint = self.egress.endpoint(&brief, sender.profile.connect_timeout)?;
        let outcome = match endpoint.send(Method::HEAD, sender.bare_headers(), Default::default()).await {
            Ok(answer) if answer.status == 200 => return Ok(()),
            Ok(answer) => format!("it answered {}", answer.status),
            Err(failure) => failure.to_string(),
        };
        Err(Fault::invalid("url", format!("must answer a HEAD request with 200: {outcome}")))
    }

    /// `None` once it is deleted.
    pub async fn control(&self, tenant: &TenantId, id: &str, action: Action) -> Result<Option<Stored>> {
        let controlled = self.store.control(tenant, id, action).await?;
        if let (Controlled::Done(_) | Controlled::Deleted, Some(name)) = (&controlled, audit_name(action)) {
            audit::record(name, Some(tenant), id);
        }
        match controlled {
            Controlled::Done(stored) => {
                self.wake(&stored);
                Ok(Some(*stored))
            }
            Controlled::Deleted => Ok(None),
            Controlled::Missing => Err(missing()),
            Controlled::Unconfirmed => Err(Fault::conflict("the subscription's receiver has not confirmed it")),
            Controlled::Outdated => Err(Fault::conflict("this link is from before the subscription last changed")),
        }
    }

    /// Tells deliverers, if the change may have let something go.
    fn wake(&self, stored: &Stored) {
        if stored.state.pending > 0 || stored.state.status == Status::Unconfirmed {
            self.notifier.notify(&[stored.location.partition]);
        }
    }
}
