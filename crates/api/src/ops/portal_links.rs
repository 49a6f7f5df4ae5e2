//! Portal links, and what they let their holders do.

use crate::{
    App, audit,
    auth::lacks,
    fault::{Fault, Result},
};
use serde::{Deserialize, Serialize};
use tallyhook_core::{Span, TenantId, Timestamp, ids, subscription::parse_url, tenant::Scope};
use tallyhook_store::Key;

pub(crate) const PORTAL_LINK: &str = "portal link";
const LONGEST_LINK: Span = Span::hours(7 * 24);

#[derive(Default, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LinkRequest {
    /// 1h unless given; up to 7 days.
    pub expires_in: Option<Span>,
    /// Its holder can look, but can change nothing and sees no secret.
    pub read_only: Option<bool>,
    /// The portal links back to this page of yours.
    pub return_url: Option<String>,
    #[serde(skip)]
    pub dialect: Option<&'static str>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct PortalLink {
    pub url: String,
    /// When the link, and any visit that it began, ends.
    expires_at: Timestamp,
    #[serde(skip)]
    pub token: String,
}

/// What a link, or a visit that began with one, stands for. Stored as JSON: a new field needs a default.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Pass {
    pub tenant: TenantId,
    /// The tenant's name for people.
    pub name: Option<String>,
    /// The id of the key that made it, if one did.
    key: Option<String>,
    issued: Timestamp,
    pub read_only: bool,
    pub return_url: Option<String>,
    /// The format of the subscriptions that it makes, unless a setting says otherwise.
    pub dialect: Option<String>,
}

impl Pass {
    /// No tenant's name holds a slash, and the first release stored that name alone.
    pub fn to_text(&self) -> String {
        format!("/{}", serde_json::json!(self))
    }

    fn from_text(text: &str) -> Option<Self> {
        match text.strip_prefix('/') {
            Some(json) => serde_json::from_str(json).ok(),
            None => Some(Self { tenant: TenantId::parse(text).ok()?, issued: Timestamp(1), ..Self::default() }),
        }
    }
}

impl App {
    pub async fn portal_link(
        &self,
        tenant: &TenantId,
        request: LinkRequest,
        maker: Option<&Key>,
    ) -> Result<PortalLink> {
        // Its holder can read, so a key that cannot would gain that right through it.
        if maker.is_some_and(|key| !key.scopes.contains(&Scope::Read)) {
            return Err(lacks(Scope::Read));
        }
        let (lifetime, token) = (request.expires_in.unwrap_or(Span::hours(1)), ids::random_text(40));
        if !(Span::seconds(1)..=LONGEST_LINK).contains(&lifetime) {
            return Err(Fault::invalid("expires_in", format!("must be from 1s to {LONGEST_LINK}")));
        }
        let return_url = request.return_url.map(|url| parse_url(&url, "return_url")).transpose()?;
        let (record, now, deleted_at) =
            (self.tenant_record(tenant).await?, self.store.now().await?, self.store.tenant_deleted_at(tenant).await?);
        let pass = Pass {
            tenant: tenant.clone(),
            name: record.map(|record| record.name),
            key: maker.map(|key| key.id.clone()),
            issued: now.max(deleted_at + Span(1)),
            read_only: request.read_only.unwrap_or_default(),
            return_url: return_url.map(String::from),
            dialect: request.dialect.map(String::from),
        };
        let until = self.store.grant(PORTAL_LINK, &token, &pass.to_text(), lifetime).await?;
        let expires_at = maker.and_then(|key| key.expires_at).map_or(until, |end| end.min(until));
        audit::record("portal_link.created", Some(tenant), if pass.read_only { "read-only" } else { "full" });
        Ok(PortalLink { url: format!("{}/portal/{token}", self.config.public_url), expires_at, token })
    }

    /// With how long it has left.
    pub async fn open_portal_link(&self, token: &str) -> Result<Option<(Pass, Span)>> {
        let Some((text, left)) = self.store.holder(PORTAL_LINK, token).await? else { return Ok(None) };
        Ok(self.admit_pass(&text).await?.map(|pass| (pass, left)))
    }

    /// Counts a request against a stored pass. `None` if its key or its tenant has been deleted since.
    pub async fn admit_pass(&self, text: &str) -> Result<Option<Pass>> {
        let Some(pass) = Pass::from_text(text) else { return Ok(None) };
        self.throttle.admit(&format!("portal {}", pass.tenant))?;
        // An id of a team's own may have been given to a new key.
        let is_its_maker = |key: Key| key.tenant == pass.tenant && key.created_at <= pass.issued;
        if let Some(id) = &pass.key
            && !self.store.key(id).await?.is_some_and(is_its_maker)
        {
            return Ok(None);
        }
        audit::identify(&format!("portal link by {}", pass.key.as_deref().unwrap_or("admin")));
        Ok((self.store.tenant_deleted_at(&pass.tenant).await? < pass.issued).then_some(pass))
    }
}
