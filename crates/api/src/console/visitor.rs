//! Who is looking, what they may see, and protection against cross-site requests.

use super::{
    credential::Credential,
    page::{Audience, render},
};
use crate::{
    App, Shared, audit,
    fault::{Fault, Result},
    input::{Body, Fields, Segments, header_text},
    native::views::Subscription,
    ops::Pass,
};
use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    http::request::Parts,
    response::{IntoResponse, Redirect, Response},
};
use serde_json::{Value, json};
use tallyhook_core::{TenantId, ids, same_bytes, text::segment};
use tallyhook_store::Stored;

/// Whom an operator's session stands for. No tenant's name holds a slash.
pub(super) const OPERATOR: &str = "/operator";

impl App {
    /// Changing the admin token ends every session.
    pub(super) fn session_purpose(&self) -> String {
        format!("console session {}", self.config.admin_token.expose())
    }
}

pub(super) struct Visitor {
    pub app: Shared,
    /// A customer's; `None` for an operator.
    pub pass: Option<Pass>,
    pub path: Segments,
    pub credential: Credential,
}

impl FromRequestParts<Shared> for Visitor {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let (credential, ended) =
            (Credential::of(&parts.headers, &parts.extensions), || Fault::unauthorized("Your session has ended."));
        let token = credential.token.as_deref().ok_or_else(|| Fault::unauthorized(""))?;
        let (holder, _) = app.store.holder(&app.session_purpose(), token).await?.ok_or_else(ended)?;
        audit::identify("console");
        let pass = if holder == OPERATOR { None } else { Some(app.admit_pass(&holder).await?.ok_or_else(ended)?) };
        Ok(Self { app: app.clone(), pass, path: Segments::from_request_parts(parts, app).await?, credential })
    }
}

impl Visitor {
    /// What each form must send back. Another site cannot know it, since it cannot read the session's token.
    fn csrf(&self) -> String {
        hex::encode(ids::digest(&[b"form", self.credential.token.as_deref().unwrap_or_default().as_bytes()]))
    }

    pub fn audience(&self) -> Audience {
        let pass = self.pass.as_ref();
        let visitor = json!({
            "csrf": self.csrf(), "read_only": !self.may_change(), "tenant": pass.map(|pass| &pass.tenant),
            "name": pass.map(|pass| pass.name.as_deref().unwrap_or(pass.tenant.as_str())),
            "home": pass.map(|pass| self.tenant_link(pass.tenant.as_str())),
            "return_url": pass.map(|pass| &pass.return_url),
        });
        Audience { credential: self.credential.clone(), is_customer: pass.is_some(), visitor: Some(visitor) }
    }

    pub fn require_operator(&self) -> Result<()> {
        if self.pass.is_none() { Ok(()) } else { Err(Fault::not_found("page")) }
    }

    /// One who may not, sees no secret either.
    pub fn may_change(&self) -> bool {
        self.pass.as_ref().is_none_or(|pass| !pass.read_only)
    }

    pub fn require_change(&self) -> Result<()> {
        if self.may_change() { Ok(()) } else { Err(Fault::forbidden("this link lets you look, but not make changes")) }
    }

    /// The tenant in the path, if this visitor may see it.
    pub fn tenant(&self) -> Result<TenantId> {
        let named = TenantId::parse(self.path.get("tenant")).ok();
        named
            .filter(|named| self.pass.as_ref().is_none_or(|pass| pass.tenant == *named))
            .ok_or_else(|| Fault::not_found("page"))
    }

    pub async fn subscription(&self) -> Result<Stored> {
        self.app.subscription(&self.tenant()?, self.path.get("id")).await
    }

    pub fn view(&self, stored: &Stored) -> Subscription {
        Subscription::new(stored, self.may_change())
    }

    pub fn link(&self, path: &str) -> String {
        format!("{}/console/{path}", self.credential.root(&self.app))
    }

    pub fn tenant_link(&self, tenant: &str) -> String {
        self.link(&format!("tenants/{}", segment(tenant)))
    }

    pub fn subscription_link(&self, id: &str) -> String {
        format!("{}/subscriptions/{}", self.tenant_link(self.path.get("tenant")), segment(id))
    }

    /// Goes to a page of the subscription in the path.
    pub fn go(&self, rest: &str) -> Response {
        redirect(self.subscription_link(self.path.get("id")), rest)
    }

    /// Goes to a page of the tenant in the path.
    pub fn go_home(&self, rest: &str) -> Response {
        redirect(self.tenant_link(self.path.get("tenant")), rest)
    }

    pub fn show(&self, template: &str, mut values: Value) -> Response {
        let tenant = self.path.get("tenant");
        (values["tenant"], values["home"]) = (tenant.into(), self.tenant_link(tenant).into());
        values["here"] = self.subscription_link(self.path.get("id")).into();
        render(&self.app, self.audience(), template, values)
    }
}

pub(super) fn redirect(link: String, rest: &str) -> Response {
    Redirect::to(&(link + rest)).into_response()
}

fn forged() -> Fault {
    Fault::forbidden("this form is out of date, or came from another site. Go back, reload, and try again")
}

/// A form that, as far as the browser tells, came from one of our own pages.
pub(super) struct Form(pub Fields);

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
pub(super) struct Meant(pub Visitor, pub Fields);

impl FromRequest<Shared> for Meant {
    type Rejection = Fault;

    async fn from_request(request: Request, app: &Shared) -> Result<Self> {
        let (mut parts, body) = request.into_parts();
        let visitor = Visitor::from_request_parts(&mut parts, app).await?;
        let Form(fields) = Form::from_request(Request::from_parts(parts, body), app).await?;
        let meant = same_bytes(visitor.csrf().as_bytes(), fields.text("csrf").unwrap_or_default().as_bytes());
        if meant { Ok(Self(visitor, fields)) } else { Err(forged()) }
    }
}

/// Such a form, from a visitor who may change things.
pub(super) struct Posted(pub Visitor, pub Fields);

impl FromRequest<Shared> for Posted {
    type Rejection = Fault;

    async fn from_request(request: Request, app: &Shared) -> Result<Self> {
        let Meant(visitor, fields) = Meant::from_request(request, app).await?;
        visitor.require_change().map(|()| Self(visitor, fields))
    }
}
