//! Who is looking: signing in, portal links, the cookie, and protection against cross-site requests.

use super::page::render;
use crate::{
    App, Shared,
    fault::{Fault, Result},
    input::{Body, Fields, Segments, header_text},
    ops::PORTAL_LINK,
};
use axum::{
    extract::{FromRequest, FromRequestParts, Request, State},
    http::{HeaderMap, StatusCode, header, request::Parts},
    response::{IntoResponse, Redirect, Response},
};
use serde_json::{Value, json};
use tallyhook_core::{Span, TenantId, ids, same_bytes, text::segment};
use tallyhook_store::Stored;

const COOKIE: &str = "tallyhook_session";
const OPERATOR_SESSION: Span = Span::hours(12);
/// No tenant's name holds a slash.
const OPERATOR: &str = "/operator";

impl App {
    /// Changing the admin token ends every session.
    fn session_purpose(&self) -> String {
        format!("console session {}", self.config.admin_token.expose())
    }

    /// Sets the cookie and goes to the first page, which takes any token out of the address bar.
    fn enter(&self, token: &str, lifetime: Span) -> Response {
        let secure = if self.config.public_url.starts_with("https") { "; Secure" } else { "" };
        // Lax, not Strict: a portal link is followed from another site.
        let (path, seconds) = (self.base_path(), lifetime.0.div_ceil(1000));
        let cookie = format!("{COOKIE}={token}; Path={path}/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
        ([(header::SET_COOKIE, cookie)], Redirect::to(&format!("{path}/"))).into_response()
    }

    async fn begin_session(&self, holder: &str, lifetime: Span) -> Result<Response> {
        let token = ids::random_text(40);
        self.store.grant(&self.session_purpose(), &token, holder, lifetime).await?;
        Ok(self.enter(&token, lifetime))
    }
}

fn session_token(headers: &HeaderMap) -> Option<&str> {
    let cookies = headers.get_all(header::COOKIE).iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b';'));
    cookies
        .filter_map(|cookie| std::str::from_utf8(cookie).ok())
        .find_map(|cookie| cookie.trim().strip_prefix(COOKIE)?.strip_prefix('='))
}

pub(super) struct Visitor {
    pub app: Shared,
    /// A customer's tenant; `None` for an operator.
    pub only: Option<TenantId>,
    pub path: Segments,
    token: String,
}

impl FromRequestParts<Shared> for Visitor {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let token = session_token(&parts.headers).ok_or_else(|| Fault::unauthorized(""))?.to_owned();
        let session = app.store.holder(&app.session_purpose(), &token).await?;
        let (holder, _) = session.ok_or_else(|| Fault::unauthorized("Your session has ended."))?;
        let only = (holder != OPERATOR).then(|| TenantId::parse(&holder)).transpose()?;
        if let Some(tenant) = &only {
            app.throttle.admit(&format!("portal {tenant}"))?;
        }
        Ok(Self { app: app.clone(), only, path: Segments::from_request_parts(parts, app).await?, token })
    }
}

impl Visitor {
    /// What each form must send back. Another site cannot know it, since it cannot read the cookie.
    pub fn csrf(&self) -> String {
        hex::encode(ids::digest(&[b"form", self.token.as_bytes()]))
    }

    pub fn summary(&self) -> Value {
        json!({ "tenant": self.only, "csrf": self.csrf() })
    }

    pub fn require_operator(&self) -> Result<()> {
        if self.only.is_none() { Ok(()) } else { Err(Fault::not_found("page")) }
    }

    /// The tenant in the path, if this visitor may see it.
    pub fn tenant(&self) -> Result<TenantId> {
        let named = TenantId::parse(self.path.get("tenant")).ok();
        named
            .filter(|named| self.only.as_ref().is_none_or(|only| only == named))
            .ok_or_else(|| Fault::not_found("page"))
    }

    pub async fn subscription(&self) -> Result<Stored> {
        self.app.subscription(&self.tenant()?, self.path.get("id")).await
    }

    pub fn tenant_link(&self, tenant: &str) -> String {
        format!("{}/console/tenants/{}", self.app.base_path(), segment(tenant))
    }

    pub fn subscription_link(&self, id: &str) -> String {
        format!("{}/subscriptions/{}", self.tenant_link(self.path.get("tenant")), segment(id))
    }

    /// Goes to a page of the subscription in the path.
    pub fn go(&self, rest: &str) -> Response {
        Redirect::to(&format!("{}{rest}", self.subscription_link(self.path.get("id")))).into_response()
    }

    pub fn show(&self, template: &str, mut values: Value) -> Response {
        let tenant = self.path.get("tenant");
        (values["tenant"], values["home"]) = (tenant.into(), self.tenant_link(tenant).into());
        values["here"] = self.subscription_link(self.path.get("id")).into();
        render(&self.app, Some(self.summary()), template, values)
    }
}

fn forged() -> Fault {
    Fault::new(
        StatusCode::FORBIDDEN,
        "this form is out of date, or came from another site. Go back, reload, and try again",
    )
}

/// A form that, as far as the browser tells, came from one of our own pages.
pub(super) struct Form(Fields);

impl FromRequest<Shared> for Form {
    type Rejection = Fault;

    async fn from_request(request: Request, app: &Shared) -> Result<Self> {
        if header_text(request.headers(), "sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none")
        {
            return Err(forged());
        }
        Ok(Self(Fields::parse(&Body::from_request(request, app).await?.0)))
    }
}

/// A form from a visitor, with the proof that it was meant.
pub(super) struct Posted(pub Visitor, pub Fields);

impl FromRequest<Shared> for Posted {
    type Rejection = Fault;

    async fn from_request(request: Request, app: &Shared) -> Result<Self> {
        let (mut parts, body) = request.into_parts();
        let visitor = Visitor::from_request_parts(&mut parts, app).await?;
        let Form(fields) = Form::from_request(Request::from_parts(parts, body), app).await?;
        let meant = same_bytes(visitor.csrf().as_bytes(), fields.text("csrf").unwrap_or_default().as_bytes());
        if meant { Ok(Self(visitor, fields)) } else { Err(forged()) }
    }
}

pub(super) async fn sign_in(State(app): State<Shared>, Form(fields): Form) -> Result<Response> {
    if !app.config.admin_token.matches(fields.text("token").unwrap_or_default().trim()) {
        return Err(Fault::unauthorized("That is not the admin token."));
    }
    app.begin_session(OPERATOR, OPERATOR_SESSION).await
}

/// Only under `dev`: a token in a URL ends up in histories and in proxies' logs.
pub(super) async fn sign_in_by_link(State(app): State<Shared>, query: Fields) -> Result<Response> {
    match app.config.sign_in_by_link && query.text("token").is_some() {
        true => sign_in(State(app), Form(query)).await,
        false => Ok(render(&app, None, "signin.html", json!({}))),
    }
}

pub(super) async fn sign_out(Posted(Visitor { app, token, .. }, _): Posted) -> Result<Response> {
    app.store.revoke(&app.session_purpose(), &token).await?;
    Ok(app.enter("", Span(0)))
}

/// The session ends when the link does.
pub(super) async fn enter_portal(State(app): State<Shared>, path: Segments) -> Result<Response> {
    let expired = || Fault::new(StatusCode::GONE, "ask for a new link where you found this one");
    let (tenant, left) = app.store.holder(PORTAL_LINK, path.get("token")).await?.ok_or_else(expired)?;
    app.throttle.admit(&format!("portal {tenant}"))?;
    app.begin_session(&tenant, left).await
}
