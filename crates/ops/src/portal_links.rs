//! Portal links, and what they let their holders do.

use crate::{Access, Actor, Backend, Error, Kind, Result, Steers, tokens::check_name};
use serde::{Deserialize, Serialize};
use tallyhook_core::{Span, TenantId, Timestamp, subscription::parse_url, tenant::Scope};
use tallyhook_store::{Grant, GrantId, GrantKind, KeyReference};

const PURPOSE: &str = "portal link";
const LONGEST_LINK: Span = Span::hours(7 * 24);

#[derive(Default, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct LinkRequest {
    /// 1h unless given; up to 7 days.
    pub expires_in: Option<Span>,
    /// Its holder can look, but can change nothing and sees no secret.
    pub read_only: Option<bool>,
    /// The portal links back to this page of yours.
    pub return_url: Option<String>,
    /// Who will use it, such as their mail address in your application. The audit trail names them.
    pub actor: Option<String>,
    #[serde(skip)]
    pub dialect: Option<&'static str>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct PortalLink {
    /// As the audit trail names it.
    id: String,
    pub url: String,
    /// When the link, and any visit that it began, ends.
    expires_at: Timestamp,
    #[serde(skip)]
    pub token: String,
}

/// What a link, or a visit that began with one, stands for. Stored as JSON: a new field needs a default.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Pass {
    pub tenant: TenantId,
    /// The tenant's name for people.
    pub name: Option<String>,
    /// The id of the key that made it, if one did.
    key: Option<String>,
    /// That key's nonce, if it has one.
    key_nonce: Option<String>,
    /// The id of the named token that made it, if one did.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
    /// Whom it was made for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) actor: Option<String>,
    /// The link, which a visit ends with. Visits from before this was noted have none.
    link: Option<GrantId>,
    pub(crate) issued: Timestamp,
    pub read_only: bool,
    pub return_url: Option<String>,
    /// The format of the subscriptions that it makes, unless a setting says otherwise.
    pub dialect: Option<String>,
}

pub(crate) fn public_id(link: &GrantId) -> String {
    format!("link_{}", link.abridged())
}

impl Pass {
    /// No tenant's name holds a slash, and the first release stored that name alone.
    pub(crate) fn to_text(&self) -> String {
        format!("/{}", serde_json::json!(self))
    }

    pub(crate) fn from_text(text: &str) -> Option<Self> {
        match text.strip_prefix('/') {
            Some(json) => serde_json::from_str(json).ok(),
            None => Some(Self { tenant: TenantId::parse(text).ok()?, issued: Timestamp(1), ..Self::default() }),
        }
    }

    pub(crate) fn maker(&self) -> &str {
        self.key.as_deref().or(self.token.as_deref()).unwrap_or("admin")
    }

    pub(crate) fn link_id(&self) -> String {
        self.link.as_ref().map_or_else(|| "link".into(), public_id)
    }

    pub(crate) fn identity(&self) -> String {
        format!("portal link {}", serde_json::json!(self.link))
    }
}

impl<R: Steers> Access<R> {
    pub async fn portal_link(&self, request: LinkRequest) -> Result<PortalLink> {
        if self.actor().pass().is_some() {
            return Err(Error::new(Kind::Forbidden, "a portal token cannot make another"));
        }
        // Its holder can read, so a key that cannot would gain that right through it.
        self.actor().require(Scope::Read)?;
        if request.read_only != Some(true) && !self.actor().may(Scope::Manage) {
            return Err(Error::new(Kind::Forbidden, "must be true for a token with the role `support`").on("read_only"));
        }
        let lifetime = request.expires_in.unwrap_or(Span::hours(1));
        if !(Span::seconds(1)..=LONGEST_LINK).contains(&lifetime) {
            return Err(Error::invalid("expires_in", format!("must be from 1s to {LONGEST_LINK}")));
        }
        request.actor.iter().try_for_each(|actor| check_name("actor", actor))?;
        let return_url = request.return_url.map(|url| parse_url(&url, "return_url")).transpose()?;

        let backend = self.backend();
        let tenant = self.tenant();
        let maker = self.actor().key();
        backend.refuse_alias(tenant).await?;
        let deleted_at = backend.store.tenant_deleted_at(tenant).await?;
        let pass = Pass {
            tenant: tenant.clone(),
            name: backend.tenant_record(tenant).await?.map(|record| record.name),
            key: maker.map(|key| key.id.clone()),
            key_nonce: maker.map(|key| key.nonce.clone()),
            token: self.actor().token().map(|token| token.id.clone()),
            actor: request.actor,
            link: None,
            issued: backend.store.now().await?.max(deleted_at + Span(1)),
            read_only: request.read_only.unwrap_or_default(),
            return_url: return_url.map(String::from),
            dialect: request.dialect.map(String::from),
        };
        let holder = &pass.to_text();
        let grant = Grant { kind: GrantKind::Link, purpose: PURPOSE, tenant: Some(tenant), holder, lifetime };
        let (token, until) =
            backend.store.grant(grant, || backend.new_portal_token(pass.return_url.as_deref())).await?;
        let makers_end =
            maker.and_then(|key| key.expires_at).or(self.actor().token().and_then(|token| token.expires_at));
        let expires_at = makers_end.map_or(until, |end| end.min(until));
        let id = public_id(&backend.store.grant_id(PURPOSE, &token));
        let rights = if pass.read_only { "read-only" } else { "full" };
        let holder = pass.actor.map(|actor| format!(", for {actor}")).unwrap_or_default();
        self.audit("portal_link.created", &format!("{id} ({rights}{holder})")).await;
        Ok(PortalLink { id, url: format!("{}/portal/{token}", backend.config.public_url), expires_at, token })
    }
}

impl Actor {
    /// Ends the portal link that it came by, and every visit that began with that link.
    pub async fn end_own_link(&self) -> Result<()> {
        let Some(pass @ Pass { tenant, link: Some(link), .. }) = self.pass() else {
            return Err(Error::new(Kind::Forbidden, "only a portal token can log out"));
        };
        let store = &self.backend.store;
        if store.is_older_grant(link).await? {
            store.leave_note(&self.backend.logout_note(pass), tenant, LONGEST_LINK).await?;
        }
        store.revoke(link).await?;
        self.audit("portal_link.ended", Some(tenant), &pass.link_id()).await;
        Ok(())
    }
}

impl Backend {
    /// A visit from before format 3 does not name its link, but has all else in common with it.
    fn logout_note(&self, pass: &Pass) -> GrantId {
        self.store.grant_id("ended portal link", &Pass { link: None, ..pass.clone() }.to_text())
    }

    /// With how long it has left.
    pub(crate) async fn open_link(&self, token: &str) -> Result<Option<(Pass, Span)>> {
        let Some((pass, left)) = self.read_link(self.store.grant_id(PURPOSE, token)).await? else { return Ok(None) };
        Ok(self.admit_pass(&pass).await?.then_some((pass, left)))
    }

    pub(crate) async fn read_link(&self, link: GrantId) -> Result<Option<(Pass, Span)>> {
        let Some((text, left)) = self.store.holder(&link).await? else { return Ok(None) };
        Ok(Pass::from_text(&text).map(|pass| (Pass { link: Some(link), ..pass }, left)))
    }

    /// Counts a request against a pass, if it still holds.
    pub(crate) async fn admit_pass(&self, pass: &Pass) -> Result<bool> {
        if !self.pass_holds(pass).await? {
            return Ok(false);
        }
        self.throttle.admit(&format!("portal {}", pass.tenant))?;
        Ok(true)
    }

    /// False once its link, its maker or its tenant has been ended.
    pub(crate) async fn pass_holds(&self, pass: &Pass) -> Result<bool> {
        let has_ended = match &pass.link {
            Some(link) => self.store.holder(link).await?.is_none(),
            None => self.store.holder(&self.logout_note(pass)).await?.is_some(),
        };
        if has_ended {
            return Ok(false);
        }
        if let Some(id) = &pass.key {
            let maker = KeyReference { id: id.clone(), nonce: pass.key_nonce.clone().unwrap_or_default() };
            let is_its_maker = |key: tallyhook_store::Key| key.tenant == pass.tenant && key.created_at <= pass.issued;
            if !self.store.referenced_key(&maker).await?.is_some_and(is_its_maker) {
                return Ok(false);
            }
        }
        if let Some(id) = &pass.token
            && self.token(id).await?.is_none()
        {
            return Ok(false);
        }
        Ok(self.store.tenant_deleted_at(&pass.tenant).await? < pass.issued)
    }
}
