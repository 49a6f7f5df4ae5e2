//! Extractors that read a request's bearer token, and ask `tallyhook_ops` for the right that a handler needs.

use crate::{
    App, Shared,
    fault::{Fault, Result},
    input::{Segments, header_text},
};
use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, request::Parts},
};
use std::ops::Deref;
use tallyhook_ops::{Access, Actor, FEED_TOKEN_PREFIX, Feed, Operator, Read, Right, Staff};

/// What follows the scheme in an Authorization header.
pub(crate) fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, rest) = header_text(headers, "authorization")?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

impl App {
    /// Looks the caller up once for each request.
    pub async fn caller(&self, parts: &mut Parts, takes_portal_tokens: bool) -> Result<Actor> {
        if let Some(known) = parts.extensions.get::<Actor>() {
            return Ok(known.clone());
        }
        let missing = || Fault::unauthorized("send a token or a key's secret as `Authorization: Bearer …`");
        let token = credentials(&parts.headers, "bearer").ok_or_else(missing)?;
        let actor = match takes_portal_tokens {
            true => self.ops.bearer_or_link(token).await?,
            false => self.ops.bearer(token).await?,
        };
        parts.extensions.insert(actor.clone());
        Ok(actor)
    }
}

/// A caller with a token or a key.
pub(crate) struct Caller(pub Actor);

impl FromRequestParts<Shared> for Caller {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        app.caller(parts, false).await.map(Self)
    }
}

/// A caller with an `admin` or `support` token.
pub(crate) struct Support(pub Staff);

impl FromRequestParts<Shared> for Support {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        Ok(Self(app.caller(parts, false).await?.staff()?))
    }
}

/// A caller with an `admin` token.
pub(crate) struct Admin(pub Operator);

impl FromRequestParts<Shared> for Admin {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        Ok(Self(app.caller(parts, false).await?.operator()?))
    }
}

/// A caller with the right `R` over the tenant in the path.
pub(crate) struct Allowed<R> {
    access: Access<R>,
    pub path: Segments,
}

impl<R> Allowed<R> {
    pub fn id(&self) -> &str {
        self.path.get("id")
    }

    /// For the routes under a tenant that only the admin may call.
    pub fn operator(&self) -> Result<Operator> {
        Ok(self.actor().operator()?)
    }
}

impl<R> Deref for Allowed<R> {
    type Target = Access<R>;

    fn deref(&self) -> &Access<R> {
        &self.access
    }
}

impl<R: Right> FromRequestParts<Shared> for Allowed<R> {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let actor = app.caller(parts, false).await?;
        let path = Segments::from_request_parts(parts, app).await?;
        Ok(Self { access: actor.access(path.get("tenant"))?, path })
    }
}

/// The feed of the subscription in the path, for a caller with its feed token or with the right to read its tenant.
pub(crate) struct FeedReader(pub Feed);

impl FromRequestParts<Shared> for FeedReader {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let offered = credentials(&parts.headers, "bearer").filter(|token| token.starts_with(FEED_TOKEN_PREFIX));
        let Some(token) = offered.filter(|token| !app.ops.is_admin_token(token)).map(str::to_owned) else {
            let access = Allowed::<Read>::from_request_parts(parts, app).await?;
            return Ok(Self(access.feed(access.id()).await?));
        };
        let path = Segments::from_request_parts(parts, app).await?;
        Ok(Self(app.ops.feed_by_token(path.get("tenant"), path.get("id"), &token).await?))
    }
}
