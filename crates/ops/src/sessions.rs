//! Sign-ins: an operator's, a customer's visit to the portal, and one vendor's clients' with a key.

use crate::{Actor, Error, Kind, Ops, Pass, Result, actor::Credential};
use tallyhook_core::{Span, TenantId, ids, token::Role};
use tallyhook_store::{Grant, GrantKind, KeyReference};

/// Starts a customer's token, so that one who comes back late is not asked for the admin token.
pub const PORTAL_SESSION_PREFIX: &str = "portal_";
/// Whom an operator's session stands for. No tenant's name holds a slash.
const OPERATOR: &str = "/operator";
/// The id of a named token follows.
const BY_TOKEN: &str = "/operator ";
const OPERATOR_LIFETIME: Span = Span::hours(12);
const KEY_PURPOSE: &str = "shipstream session";
const KEY_LIFETIME: Span = Span::hours(24);

pub struct Session {
    pub token: String,
    pub lifetime: Span,
    /// For a visit to the portal.
    pub tenant: Option<TenantId>,
}

impl Ops {
    /// Changing the admin token ends every session in the console.
    fn console_purpose(&self) -> String {
        format!("console session {}", self.backend.config.admin_token.expose())
    }

    /// With the admin token, or a named one that may read. The session ends when that does.
    pub async fn sign_in(&self, secret: &str) -> Result<Session> {
        let (credential, holder) = match self.is_admin_token(secret) {
            true => (Credential::Console, OPERATOR.into()),
            false => {
                let token = self.backend.token_with_secret(secret).await?;
                let Some(token) = token.filter(|token| token.role != Role::Publish) else {
                    self.audit_failed_sign_in("console");
                    return Err(Error::new(Kind::Unauthorized, "That is not an admin or support token."));
                };
                let holder = format!("{BY_TOKEN}{}", token.id);
                (Credential::Token(token), holder)
            }
        };
        let session = self.begin_visit(GrantKind::Visit, None, &holder, OPERATOR_LIFETIME).await?;
        self.actor(credential).audit("sign_in", None, "console").await;
        Ok(session)
    }

    /// The visit ends when the link does. `None` if that has ended already.
    pub async fn enter_portal(&self, link_token: &str) -> Result<Option<Session>> {
        let Some((pass, lifetime)) = self.backend.open_link(link_token).await? else {
            self.audit_failed_sign_in("portal");
            return Ok(None);
        };
        let kind = if pass.read_only { GrantKind::ReadOnlyVisit } else { GrantKind::Visit };
        let session = self.begin_visit(kind, Some(&pass), &pass.to_text(), lifetime).await?;
        let visitor = self.actor(Credential::Portal(pass));
        visitor.audit("sign_in", visitor.tenant(), "portal").await;
        Ok(Some(session))
    }

    async fn begin_visit(&self, kind: GrantKind, pass: Option<&Pass>, holder: &str, lifetime: Span) -> Result<Session> {
        let tenant = pass.map(|pass| &pass.tenant);
        let new_token = || match pass {
            Some(pass) => {
                format!("{PORTAL_SESSION_PREFIX}{}", self.backend.new_portal_token(pass.return_url.as_deref()))
            }
            None => ids::random_text(40),
        };
        let grant = Grant { kind, purpose: &self.console_purpose(), tenant, holder, lifetime };
        let (token, _) = self.backend.store.grant(grant, new_token).await?;
        Ok(Session { token, lifetime, tenant: tenant.cloned() })
    }

    /// Whom a session in the console or the portal stands for, unless it has ended.
    pub async fn visitor(&self, token: &str) -> Result<Option<Actor>> {
        let store = &self.backend.store;
        let Some((holder, _)) = store.holder(&store.grant_id(&self.console_purpose(), token)).await? else {
            return Ok(None);
        };
        if holder == OPERATOR {
            return Ok(Some(self.actor(Credential::Console)));
        }
        if let Some(id) = holder.strip_prefix(BY_TOKEN) {
            return Ok(self.backend.token(id).await?.map(|token| self.actor(Credential::Token(token))));
        }
        let Some(pass) = Pass::from_text(&holder) else { return Ok(None) };
        let is_admitted = self.backend.admit_pass(&pass).await?;
        Ok(is_admitted.then(|| self.actor(Credential::Portal(pass))))
    }

    pub async fn sign_out(&self, token: &str) -> Result<()> {
        let store = &self.backend.store;
        Ok(store.revoke(&store.grant_id(&self.console_purpose(), token)).await?)
    }

    /// Returns a token that stands for the key for a day.
    pub async fn begin_key_session(&self, id: &str, secret: &str) -> Result<String> {
        let actor = self.key_by_id(id, |own| own.matches(secret)).await?;
        let key = actor.key().ok_or_else(|| Error::not_found("key"))?;
        let grant = Grant {
            kind: GrantKind::KeySession,
            purpose: KEY_PURPOSE,
            tenant: Some(&key.tenant),
            holder: &format!("{} {}", key.id, key.nonce),
            lifetime: KEY_LIFETIME,
        };
        let (token, _) = self.backend.store.grant(grant, || hex::encode(ids::random_bytes::<16>())).await?;
        actor.audit("sign_in", actor.tenant(), "api").await;
        Ok(token)
    }

    /// `None` once the session or its key has ended.
    pub async fn key_by_session(&self, token: &str) -> Result<Option<Actor>> {
        let store = &self.backend.store;
        let Some((holder, _)) = store.holder(&store.grant_id(KEY_PURPOSE, token)).await? else { return Ok(None) };
        // No id holds a space. A session from before keys had nonces has the id alone.
        let (id, nonce) = holder.split_once(' ').unwrap_or((&holder, ""));
        match store.referenced_key(&KeyReference { id: id.into(), nonce: nonce.into() }).await? {
            Some(key) => self.admit_key(key).map(Some),
            None => Ok(None),
        }
    }

    pub async fn end_key_session(&self, token: &str) -> Result<()> {
        let store = &self.backend.store;
        Ok(store.revoke(&store.grant_id(KEY_PURPOSE, token)).await?)
    }
}
