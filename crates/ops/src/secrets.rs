//! A subscription's signing secrets and feed token: reading them, and rotating them.

use crate::{Access, Error, Look, Manage, Result, Visible, feed::new_feed_token};
use serde::{Deserialize, Serialize};
use tallyhook_core::{Secret, Span, Subscription, Timestamp, headers::MASK, limits};
use tallyhook_dialects::{Sender, Snippet};
use tallyhook_store::Key;
use utoipa::ToSchema;

const USUAL_OVERLAP: Span = Span::hours(24);
const LONGEST_OVERLAP: Span = Span::hours(30 * 24);

#[derive(Serialize, ToSchema)]
pub struct Secrets {
    /// Masked if it is also the secret of an API key, unless that key or the admin asks.
    pub secret: Secret,
    /// Opens this subscription's feed, and nothing else.
    feed_token: Secret,
    /// For an Ed25519 secret: the key to give the receiver.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub public_key: Option<String>,
    /// Earlier secrets that still sign too, the latest first.
    previous: Vec<PreviousSecret>,
}

#[derive(Serialize, ToSchema)]
pub struct PreviousSecret {
    secret: Secret,
    expires_at: Timestamp,
}

/// How a subscription signs, with no secret.
#[derive(Serialize)]
pub struct Signing {
    snippet: Snippet,
    can_overlap: bool,
    uses_secret: bool,
    /// When each old secret that still signs ends.
    old_until: Vec<Timestamp>,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rotation {
    /// The new secret: made for you unless given.
    pub secret: Option<Secret>,
    /// How long the old secret signs too: 24h unless given. Only `standard` and `svix` can overlap.
    pub overlap: Option<Span>,
    /// Replace the feed token as well, at once.
    pub feed_token: bool,
    /// End the secrets from earlier rotations too.
    #[serde(skip)]
    pub ends_earlier: bool,
}

fn still_signing(subscription: &Subscription) -> impl Iterator<Item = &(Secret, Timestamp)> {
    subscription.old_secrets().filter(|(_, until)| *until > Timestamp::now())
}

impl Secrets {
    fn new(subscription: &Subscription, hidden: &[Key]) -> Self {
        let shown = |secret: &Secret| match hidden.iter().any(|key| key.secret == *secret) {
            true => Secret::new(MASK),
            false => secret.clone(),
        };
        let previous =
            |(secret, until): &(Secret, Timestamp)| PreviousSecret { secret: shown(secret), expires_at: *until };
        Self {
            secret: shown(&subscription.spec.secret),
            feed_token: subscription.feed_token.clone(),
            public_key: Sender::new(subscription).ok().and_then(|sender| sender.public_key()),
            previous: still_signing(subscription).map(previous).collect(),
        }
    }
}

impl Rotation {
    fn overlap(&self, can_overlap: bool) -> Result<Span> {
        match (self.overlap, can_overlap) {
            (None, true) => Ok(USUAL_OVERLAP),
            (None | Some(Span(0)), _) => Ok(Span(0)),
            (Some(_), false) => Err(Error::invalid("overlap", "cannot be used: this dialect has one signature")),
            (Some(long), true) if long > LONGEST_OVERLAP => {
                Err(Error::invalid("overlap", format!("may be up to {LONGEST_OVERLAP}")))
            }
            (Some(overlap), true) => Ok(overlap),
        }
    }

    fn apply(&self, subscription: &mut Subscription, now: Timestamp) -> Result<()> {
        let mut old: Vec<_> = subscription.old_secrets().filter(|(_, until)| *until > now).cloned().collect();
        let spec = &mut subscription.spec;
        let dialect = tallyhook_dialects::find(&spec.dialect)?;
        let overlap = self.overlap(dialect.profile().can_overlap)?;
        let new = self.secret.clone().unwrap_or_else(|| dialect.new_secret(&spec.options, Some(&spec.secret)));
        // The same request twice changes nothing. The present secret with no overlap ends all the old ones.
        old.retain(|(secret, _)| !self.ends_earlier && *secret != new && (new != spec.secret || overlap.0 > 0));
        let replaced = std::mem::replace(&mut spec.secret, new);
        if replaced != spec.secret && overlap.0 > 0 {
            old.insert(0, (replaced, now + overlap));
        }
        old.truncate(limits::RETIRING_SECRETS);
        subscription.set_old_secrets(old);
        if self.feed_token {
            subscription.feed_token = new_feed_token();
        }
        Ok(())
    }
}

impl<R: Look> Access<R> {
    pub fn signing(&self, of: &Visible) -> Result<Signing> {
        let sender = Sender::new(&of.stored.subscription)?;
        Ok(Signing {
            snippet: sender.snippet(),
            can_overlap: sender.profile.can_overlap,
            uses_secret: !sender.profile.needs_identity,
            old_until: still_signing(&of.stored.subscription).map(|(_, until)| *until).collect(),
        })
    }
}

impl Access<Manage> {
    pub async fn secrets(&self, of: &Visible) -> Result<Secrets> {
        Ok(self.secrets_of_all(std::slice::from_ref(of)).await?.remove(0))
    }

    pub async fn secrets_of_all(&self, all: &[Visible]) -> Result<Vec<Secrets>> {
        let hidden = self.others_keys().await?;
        match Vec::from_iter(all.iter().filter(|one| !one.is_new))[..] {
            [] => {}
            [one] => self.audit("secret.read", &one.subscription.id).await,
            ref several => self.audit("secret.read", &format!("{} subscriptions", several.len())).await,
        }
        Ok(all.iter().map(|one| Secrets::new(&one.stored.subscription, &hidden)).collect())
    }

    /// A subscription may sign with an API key's secret, and whoever read that would have the key's rights and
    /// lifetime.
    async fn others_keys(&self) -> Result<Vec<Key>> {
        if self.actor().tenant().is_none() {
            return Ok(Vec::new());
        }
        let mut keys = self.backend().store.keys(self.tenant()).await?;
        keys.retain(|key| self.actor().key().is_none_or(|own| own.id != key.id));
        Ok(keys)
    }

    /// Ends the old secret that would have signed until this time.
    pub async fn end_old_secret(&self, id: &str, until: Timestamp) -> Result<()> {
        let end = |subscription: &mut Subscription| {
            let others = subscription.old_secrets().filter(|(_, end)| *end != until).cloned().collect();
            subscription.set_old_secrets(others);
            Ok(())
        };
        self.rewrite(id, "secret.ended", end).await.map(drop)
    }

    pub async fn rotate(&self, id: &str, rotation: Rotation) -> Result<Secrets> {
        let now = self.backend().store.now().await?;
        let rotated = self.rewrite(id, "secret.rotated", |subscription| rotation.apply(subscription, now)).await?;
        Ok(Secrets::new(&rotated.stored.subscription, &self.others_keys().await?))
    }
}
