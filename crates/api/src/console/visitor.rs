//! Who is looking, what they may see, and protection against cross-site requests.

use super::{
    arrival::Arrival,
    page::{Audience, render},
};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Fields, Segments, header_text},
};
use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    http::{HeaderMap, Method, StatusCode, request::Parts},
    response::{IntoResponse, Redirect, Response},
};
use serde_json::{Map, Value, json};
use tallyhook_core::{TenantId, Timestamp, tenant::Tenant, text::segment};
use tallyhook_ops::{Access, Actor, Kind, Look, Operator, Read, Right, Staff, Visible};

/// The parts of a query that do not carry over to a list's other pages.
const PASSING: [&str; 4] = ["after", "before", "done", "count"];

pub(super) struct Visitor {
    pub app: Shared,
    pub actor: Actor,
    pub path: Segments,
    pub arrival: Arrival,
    /// The tenant in the path, if it exists and may be seen.
    pub record: Option<Tenant>,
    /// When a tenant of that name was last deleted. Forms carry it, so that none acts on the next with the name.
    deleted_at: Timestamp,
    /// The query, or the form that was posted.
    pub typed: Fields,
    has_posted: bool,
    /// What is wrong with that.
    fault: Option<Fault>,
}

impl FromRequestParts<Shared> for Visitor {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let arrival = parts.extensions.get::<Arrival>().cloned().ok_or_else(|| Fault::unauthorized(""))?;
        let actor = arrival.actor.clone()?;
        let path = Segments::from_request_parts(parts, app).await?;
        let typed = Fields::parse(parts.uri.query().unwrap_or_default());
        let has_posted = parts.method == Method::POST;
        let deleted_at = Timestamp(0);
        let mut visitor =
            Self { app: app.clone(), actor, path, arrival, record: None, deleted_at, typed, has_posted, fault: None };
        visitor.read_tenant().await?;
        Ok(visitor)
    }
}

impl Visitor {
    pub fn audience(&self) -> Audience {
        let mut audience = self.arrival.audience(&self.app);
        audience.visitor.iter_mut().for_each(|visitor| visitor["deleted_at"] = self.deleted_at.0.into());
        audience
    }

    /// To be called again after a change that may have made the tenant.
    pub async fn read_tenant(&mut self) -> Result<()> {
        let Ok(access) = self.actor.access::<Read>(self.path.get("tenant")) else { return Ok(()) };
        let (record, deleted_at) = tokio::join!(access.details(), access.deleted_at());
        self.deleted_at = deleted_at?;
        self.record = match record {
            Err(error) if error.kind == Kind::NotFound => None,
            found => Some(found?),
        };
        Ok(())
    }

    /// Has the next page show a fault, with all that was typed. One that typing cannot fix gets an error's page.
    pub fn refuse(&mut self, fault: impl Into<Fault>) -> Result<()> {
        let fault = fault.into();
        let is_missing = fault.status == StatusCode::NOT_FOUND && fault.field.is_none();
        if is_missing || matches!(fault.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            return Err(fault);
        }
        self.fault = Some(fault);
        Ok(())
    }

    /// For a list's filter. A bad one is refused, and the list is shown without it.
    pub fn filter<T: Default>(&mut self, read: impl FnOnce(&Fields) -> Result<T>) -> Result<T> {
        match self.has_posted {
            true => Ok(T::default()),
            false => read(&self.typed).or_else(|fault| self.refuse(fault).map(|()| T::default())),
        }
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

    /// For a change that would otherwise make a tenant of a mistyped name.
    pub fn existing_tenant(&self) -> Result<&Tenant> {
        self.record.as_ref().ok_or_else(|| Fault::not_found("tenant"))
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
        format!("{}/console/{path}", self.arrival.credential.root(&self.app))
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
        values["tenant_name"] = self.record.as_ref().map_or(tenant, |record| &record.name).into();
        values["tenant_exists"] = self.record.is_some().into();
        values["has_posted"] = self.has_posted.into();
        let keeps_typed = !self.has_posted || self.fault.is_some();
        let typed =
            self.typed.0.iter().filter(|_| keeps_typed).map(|(name, text)| (name.clone(), text.as_str().into()));
        values["typed"] = Map::from_iter(typed).into();
        values["same"] = format!("?{}", self.lasting_query()).into();
        let Some(fault) = &self.fault else { return render(&self.app, self.audience(), template, values) };
        values["fault"] = json!({ "field": fault.field, "cause": fault.cause, "status": fault.status.as_u16() });
        fault.dress(render(&self.app, self.audience(), template, values))
    }

    fn lasting_query(&self) -> String {
        let lasting = self.typed.0.iter().filter(|(name, _)| !self.has_posted && !PASSING.contains(&name.as_str()));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(lasting).finish()
    }
}

pub(super) fn redirect(link: String, rest: &str) -> Response {
    Redirect::to(&(link + rest)).into_response()
}

fn forged() -> Fault {
    Fault::forbidden("this form is out of date, or came from another site. Go back, reload, and try again")
}

pub(super) fn is_cross_site(headers: &HeaderMap) -> bool {
    header_text(headers, "sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none")
}

/// A form that, as far as the browser tells, came from one of our own pages.
pub(super) struct Form(pub Fields);

impl FromRequest<Shared> for Form {
    type Rejection = Fault;

    async fn from_request(request: Request, app: &Shared) -> Result<Self> {
        if is_cross_site(request.headers()) {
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
        if !visitor.arrival.has_sent(&fields) {
            return Err(forged());
        }
        if fields.number::<u64>("deleted_at")?.is_some_and(|known| known < visitor.deleted_at.0) {
            return Err(Fault::new(StatusCode::NOT_FOUND, "this tenant has been deleted since the form was opened"));
        }
        Ok(Self(Visitor { typed: fields.clone(), ..visitor }, fields))
    }
}
