//! Who is looking, what they may see, and protection against cross-site requests.

use super::{
    credential::Credential,
    page::{Audience, render},
};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Fields, Segments, header_text},
};
use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    http::request::Parts,
    response::{IntoResponse, Redirect, Response},
};
use serde_json::{Value, json};
use tallyhook_core::{TenantId, ids, same_bytes, tenant::Scope, text::segment};
use tallyhook_ops::{Access, Actor, Kind, Look, Operator, Right, Staff, Visible};

pub(super) struct Visitor {
    pub app: Shared,
    pub actor: Actor,
    pub path: Segments,
    pub credential: Credential,
}

impl FromRequestParts<Shared> for Visitor {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let credential = Credential::of(&parts.headers, &parts.extensions);
        let token = credential.token.as_deref().ok_or_else(|| Fault::unauthorized(""))?;
        let actor = app.ops.visitor(token).await?.ok_or_else(|| Fault::unauthorized("Your session has ended."))?;
        parts.extensions.insert(actor.clone());
        Ok(Self { app: app.clone(), actor, path: Segments::from_request_parts(parts, app).await?, credential })
    }
}

impl Visitor {
    /// What each form must send back. Another site cannot know it, since it cannot read the session's token.
    fn csrf(&self) -> String {
        hex::encode(ids::digest(&[b"form", self.credential.token.as_deref().unwrap_or_default().as_bytes()]))
    }

    pub fn audience(&self) -> Audience {
        let pass = self.actor.pass();
        let visitor = json!({
            "csrf": self.csrf(), "read_only": !self.actor.may(Scope::Manage), "tenant": pass.map(|pass| &pass.tenant),
            "name": pass.map(|pass| pass.name.as_deref().unwrap_or(pass.tenant.as_str())),
            "home": pass.map(|pass| self.tenant_link(pass.tenant.as_str())),
            "return_url": pass.map(|pass| &pass.return_url),
        });
        Audience { credential: self.credential.clone(), is_customer: pass.is_some(), visitor: Some(visitor) }
    }

    /// A customer is not told that an operator's page exists.
    pub fn staff(&self) -> Result<Staff> {
        self.actor.staff().map_err(|_| Fault::not_found("page"))
    }

    pub fn operator(&self) -> Result<Operator> {
        self.staff()?;
        Ok(self.actor.operator()?)
    }

    /// The one in the path.
    pub fn tenant(&self) -> Result<TenantId> {
        TenantId::parse(self.path.get("tenant")).map_err(|_| Fault::not_found("page"))
    }

    /// To the tenant in the path.
    pub fn access<R: Right>(&self) -> Result<Access<R>> {
        self.actor.access(self.path.get("tenant")).map_err(|error| match error.kind {
            Kind::Forbidden => error.into(),
            _ => Fault::not_found("page"),
        })
    }

    /// The same, with the subscription in the path.
    pub async fn subscription<R: Look>(&self) -> Result<(Access<R>, Visible)> {
        let access = self.access::<R>()?;
        let found = access.subscription(self.path.get("id")).await?;
        Ok((access, found))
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
        values["tenant"] = tenant.into();
        values["home"] = self.tenant_link(tenant).into();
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

/// A form from a visitor, with the token that proves that it came from one of our pages.
pub(super) struct Posted(pub Visitor, pub Fields);

impl FromRequest<Shared> for Posted {
    type Rejection = Fault;

    async fn from_request(request: Request, app: &Shared) -> Result<Self> {
        let (mut parts, body) = request.into_parts();
        let visitor = Visitor::from_request_parts(&mut parts, app).await?;
        let Form(fields) = Form::from_request(Request::from_parts(parts, body), app).await?;
        let is_genuine = same_bytes(visitor.csrf().as_bytes(), fields.text("csrf").unwrap_or_default().as_bytes());
        if is_genuine { Ok(Self(visitor, fields)) } else { Err(forged()) }
    }
}
