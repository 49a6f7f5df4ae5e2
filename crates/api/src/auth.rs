//! Who is calling the native API, and whose things they may see.

use crate::{
    App, Shared,
    fault::{Fault, Result},
    input::{Segments, header_text},
};
use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, request::Parts},
};
use tallyhook_core::TenantId;
use tallyhook_store::{Key, Stored};

/// What follows the scheme in an Authorization header.
pub(crate) fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, rest) = header_text(headers, "authorization")?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

impl App {
    /// Counts a request against a key that has proved itself.
    pub fn admit(&self, key: Option<Key>) -> Result<Key> {
        let key = key.ok_or_else(|| Fault::unauthorized("the credentials are not valid"))?;
        self.throttle.admit(&key.id)?;
        Ok(key)
    }

    /// The caller's key; `None` for the admin token.
    async fn caller(&self, headers: &HeaderMap) -> Result<Option<Key>> {
        let missing = || Fault::unauthorized("send the admin token or a key's secret as `Authorization: Bearer …`");
        let token = credentials(headers, "bearer").ok_or_else(missing)?;
        if self.config.admin_token.matches(token) {
            return Ok(None);
        }
        self.admit(self.store.key_with_secret(token).await?).map(Some)
    }
}

/// A caller with the admin token.
pub(crate) struct Admin;

impl FromRequestParts<Shared> for Admin {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        app.caller(&parts.headers).await?.map_or(Ok(Self), |_| Err(needs_admin()))
    }
}

fn needs_admin() -> Fault {
    Fault::unauthorized("this route needs the admin token")
}

/// The tenant in the path, which the caller may act for.
pub(crate) struct Scope {
    pub tenant: TenantId,
    pub path: Segments,
    is_admin: bool,
}

impl Scope {
    pub fn id(&self) -> &str {
        self.path.get("id")
    }

    pub fn require_admin(&self) -> Result<()> {
        if self.is_admin { Ok(()) } else { Err(needs_admin()) }
    }
}

impl FromRequestParts<Shared> for Scope {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let key = app.caller(&parts.headers).await?;
        let path = Segments::from_request_parts(parts, app).await?;
        if key.as_ref().is_some_and(|key| key.tenant.as_str() != path.get("tenant")) {
            return Err(Fault::not_found("tenant"));
        }
        Ok(Self { tenant: TenantId::parse(path.get("tenant"))?, path, is_admin: key.is_none() })
    }
}

/// The subscription in the path, for a caller with its feed token or with rights over its tenant.
pub(crate) struct FeedReader(pub Stored);

pub(crate) const FEED_TOKEN_PREFIX: &str = "thf_";

impl FromRequestParts<Shared> for FeedReader {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let offered = credentials(&parts.headers, "bearer").filter(|token| token.starts_with(FEED_TOKEN_PREFIX));
        let Some(token) = offered.filter(|token| !app.config.admin_token.matches(token)).map(str::to_owned) else {
            let scope = Scope::from_request_parts(parts, app).await?;
            return app.subscription(&scope.tenant, scope.id()).await.map(Self);
        };
        let path = Segments::from_request_parts(parts, app).await?;
        let stored = app.subscription(&TenantId::parse(path.get("tenant"))?, path.get("id")).await?;
        if !stored.subscription.feed_token.matches(&token) {
            return Err(Fault::unauthorized("this is not the subscription's feed token"));
        }
        app.throttle.admit(&stored.subscription.id)?;
        Ok(Self(stored))
    }
}
