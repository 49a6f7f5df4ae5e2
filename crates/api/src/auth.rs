//! Who is calling the native API, and whose things they may see.

use crate::{
    App, Shared, audit,
    fault::{Fault, Result},
    input::{Segments, header_text},
    ops::Pass,
};
use axum::{
    extract::{FromRequestParts, MatchedPath},
    http::{HeaderMap, Method, request::Parts},
};
use tallyhook_core::{TenantId, tenant::Scope};
use tallyhook_store::{Key, Stored};

/// What follows the scheme in an Authorization header.
pub(crate) fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, rest) = header_text(headers, "authorization")?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

/// Whoever a bearer token stands for.
#[derive(Clone)]
pub(crate) enum Caller {
    Admin,
    Key(Key),
    /// Only Svix's API takes a portal link's token.
    Portal(Pass),
}

impl Caller {
    /// `None` for the admin, who acts for all.
    pub fn tenant(&self) -> Option<&TenantId> {
        match self {
            Self::Admin => None,
            Self::Key(key) => Some(&key.tenant),
            Self::Portal(pass) => Some(&pass.tenant),
        }
    }

    pub fn may(&self, scope: Scope) -> bool {
        match self {
            Self::Admin => true,
            Self::Key(key) => key.scopes.contains(&scope),
            Self::Portal(pass) => scope == Scope::Read || (scope == Scope::Manage && !pass.read_only),
        }
    }

    pub fn require(&self, scope: Scope) -> Result<()> {
        if self.may(scope) { Ok(()) } else { Err(lacks(scope)) }
    }

    pub fn key(&self) -> Option<&Key> {
        if let Self::Key(key) = self { Some(key) } else { None }
    }
}

pub(crate) fn lacks(scope: Scope) -> Fault {
    Fault::forbidden(format!("this needs the `{}` scope, which these credentials do not have", scope.name()))
}

/// `publishes` are the endings of the routes that take events.
pub(crate) fn scope_needed(parts: &Parts, publishes: &[&str]) -> Scope {
    let route = parts.extensions.get::<MatchedPath>().map_or("", MatchedPath::as_str).trim_end_matches('/');
    match parts.method {
        Method::GET | Method::HEAD if !route.ends_with("/secret") => Scope::Read,
        Method::POST if publishes.iter().any(|ending| route.ends_with(ending)) => Scope::Publish,
        _ => Scope::Manage,
    }
}

impl App {
    /// Counts a request against a key that has proved itself.
    pub fn admit(&self, key: Option<Key>) -> Result<Key> {
        let key = key.ok_or_else(|| Fault::unauthorized("the credentials are not valid"))?;
        audit::identify(&key.id);
        self.throttle.admit(&key.id)?;
        Ok(key)
    }

    /// Looks the caller up once for each request.
    pub async fn caller(&self, parts: &mut Parts, takes_portal_tokens: bool) -> Result<Caller> {
        if let Some(known) = parts.extensions.remove::<Caller>() {
            return Ok(known);
        }
        let missing = || Fault::unauthorized("send the admin token or a key's secret as `Authorization: Bearer …`");
        let token = credentials(&parts.headers, "bearer").ok_or_else(missing)?;
        if self.config.admin_token.matches(token) {
            audit::identify("admin");
            return Ok(Caller::Admin);
        }
        let key = self.store.key_with_secret(token).await?;
        if key.is_none()
            && takes_portal_tokens
            && let Some((pass, _)) = self.open_portal_link(token).await?
        {
            return Ok(Caller::Portal(pass));
        }
        self.admit(key).map(Caller::Key)
    }
}

impl FromRequestParts<Shared> for Caller {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        app.caller(parts, false).await
    }
}

/// A caller with the admin token.
pub(crate) struct Admin;

impl FromRequestParts<Shared> for Admin {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        app.caller(parts, false).await?.tenant().map_or(Ok(Self), |_| Err(needs_admin()))
    }
}

fn needs_admin() -> Fault {
    Fault::unauthorized("this route needs the admin token")
}

/// The tenant in the path, for a caller who may do there what the request does.
pub(crate) struct Access {
    pub tenant: TenantId,
    pub path: Segments,
    pub caller: Caller,
}

impl Access {
    pub fn id(&self) -> &str {
        self.path.get("id")
    }

    pub fn require_admin(&self) -> Result<()> {
        self.caller.tenant().map_or(Ok(()), |_| Err(needs_admin()))
    }

    pub fn sees_secrets(&self) -> bool {
        self.caller.may(Scope::Manage)
    }
}

impl FromRequestParts<Shared> for Access {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let caller = app.caller(parts, false).await?;
        let path = Segments::from_request_parts(parts, app).await?;
        if caller.tenant().is_some_and(|own| own.as_str() != path.get("tenant")) {
            return Err(Fault::not_found("tenant"));
        }
        caller.require(scope_needed(parts, &["/events", "/events/batch"]))?;
        Ok(Self { tenant: TenantId::parse(path.get("tenant"))?, path, caller })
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
            let access = Access::from_request_parts(parts, app).await?;
            return app.subscription(&access.tenant, access.id()).await.map(Self);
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
