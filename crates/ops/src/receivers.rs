//! What a receiver may do with no credentials: follow the signed links that its messages carry.

use crate::{Error, Kind, Ops, Result};
use tallyhook_core::{Span, Subscription, Timestamp};
use tallyhook_dialects::{
    Handshake,
    sns::{Identity, Link, subscription_arn},
};
use tallyhook_store::Action;

const LINK_LIFETIME: Span = Span::hours(48);

/// What a link's token has proved.
struct Proof {
    subscription: Subscription,
    issued: Timestamp,
    /// Its dialect tells a receiver that has left, and keeps the subscription.
    farewell: bool,
}

impl Ops {
    /// Returns the subscription's ARN.
    pub async fn confirm_by_link(&self, token: &str) -> Result<String> {
        let Proof { subscription, issued, .. } = self.check_link(Link::Confirm, token).await?;
        if self.backend.store.now().await?.since(issued) > LINK_LIFETIME {
            return Err(Error::new(Kind::Forbidden, "the token is over two days old; subscribe again"));
        }
        self.act_as_receiver(&subscription, Action::Confirm(issued), "subscription.confirmed").await?;
        Ok(subscription_arn(&subscription))
    }

    pub async fn unsubscribe_by_link(&self, token: &str) -> Result<()> {
        let Proof { subscription, farewell, .. } = self.check_link(Link::Unsubscribe, token).await?;
        match farewell {
            true => self.act_as_receiver(&subscription, Action::Unsubscribe, "subscription.unsubscribed").await,
            false => self.act_as_receiver(&subscription, Action::Delete, "subscription.deleted").await,
        }
    }

    async fn check_link(&self, link: Link, token: &str) -> Result<Proof> {
        let invalid = || Error::new(Kind::Forbidden, "the token is not valid, or its subscription is gone");
        let (id, issued) = Identity::claim_of(token).ok_or_else(invalid)?;
        let subscription = self.backend.store.subscription(&id).await?.ok_or_else(invalid)?.subscription;
        let handshake = tallyhook_dialects::find(&subscription.spec.dialect)?.profile().handshake;
        let Handshake::Confirmation { farewell } = handshake else { return Err(invalid()) };
        if !self.backend.identity().await?.made(link, &subscription, issued, token) {
            return Err(invalid());
        }
        Ok(Proof { subscription, issued, farewell })
    }

    async fn act_as_receiver(&self, on: &Subscription, action: Action, name: &str) -> Result<()> {
        self.backend.control(&on.tenant, &on.id, action).await?;
        self.audit_receiver(name, &on.tenant, &on.id).await;
        Ok(())
    }
}
