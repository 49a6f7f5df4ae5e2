//! A request to Svix's API: who makes it, and what its path and query name.

use super::errors::{in_query, unsupported};
use crate::{
    Shared,
    compat::flag,
    fault::{Fault, Result},
    input::{Fields, Segments},
};
use axum::{extract::FromRequestParts, http::request::Parts};
use serde::Deserialize;
use std::marker::PhantomData;
use tallyhook_core::{TenantId, Timestamp, draft::Field};
use tallyhook_ops::{Access, Actor, Look, Operator, Right, Visible};

/// A request from someone who has the right `R` over some application.
pub(super) struct Call<R> {
    pub actor: Actor,
    pub path: Segments,
    pub query: Query,
    right: PhantomData<R>,
}

impl<R: Right> FromRequestParts<Shared> for Call<R> {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let actor = app.caller(parts, true).await?;
        R::require(&actor)?;
        let query = Query(Fields::parse(parts.uri.query().unwrap_or_default()));
        Ok(Self { actor, path: Segments::from_request_parts(parts, app).await?, query, right: PhantomData })
    }
}

impl<R: Right> Call<R> {
    pub fn operator(&self) -> Result<Operator> {
        Ok(self.actor.operator()?)
    }

    /// That of the application in the path.
    pub async fn tenant(&self) -> Result<TenantId> {
        self.actor.find_application(self.path.get("app")).await?.ok_or_else(|| Fault::not_found("application"))
    }

    pub async fn access(&self) -> Result<Access<R>> {
        Ok(self.actor.access(self.tenant().await?.as_str())?)
    }
}

impl<R: Look> Call<R> {
    /// The one in the path, with the access that found it.
    pub async fn endpoint(&self) -> Result<(Access<R>, Visible)> {
        let access = self.access().await?;
        let endpoint = endpoint_named(&access, self.path.get("endpoint")).await?;
        Ok((access, endpoint))
    }
}

pub(super) async fn endpoint_named<R: Look>(access: &Access<R>, name: &str) -> Result<Visible> {
    access.labelled(name).await?.ok_or_else(|| Fault::not_found("endpoint"))
}

pub(super) struct Query(Fields);

impl Query {
    /// Refuses any parameter but these.
    pub fn only(&self, known: &[&str]) -> Result<()> {
        let names = self.0.0.iter().map(|(name, _)| (name.split('[').next().unwrap_or_default().into(), String::new()));
        Fields(names.collect()).only(known).map_err(in_query)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.text(name)
    }

    pub fn flag(&self, name: &str, usual: bool) -> Result<bool> {
        self.text(name).map_or(Ok(usual), |text| flag(&text.to_lowercase().into(), name).map_err(in_query))
    }

    pub fn number(&self, name: &str) -> Result<Option<u16>> {
        self.0.number(name).map_err(in_query)
    }

    pub fn time(&self, name: &str) -> Result<Option<Timestamp>> {
        self.0.time(name).map_err(in_query)
    }

    /// Joined by commas, repeated, or with brackets after the name.
    pub fn list(&self, name: &str) -> Vec<&str> {
        let given = self.0.0.iter().filter(|(key, _)| key.split('[').next() == Some(name));
        given.flat_map(|(_, value)| value.split(',')).filter(|one| !one.is_empty()).collect()
    }
}

/// A field that cannot be honoured, and so may only be left out, null or empty.
#[derive(Default, Clone, Deserialize)]
pub(super) struct Unsupported(serde_json::Value);

impl Unsupported {
    pub fn refuse(&self, field: &str, instead: &str) -> Result<()> {
        let is_unset = self.0.is_null() || self.0.as_array().is_some_and(Vec::is_empty);
        if is_unset { Ok(()) } else { Err(unsupported(field, instead)) }
    }
}

/// One value that the two generations of SDKs call differently.
pub(super) fn either<T: PartialEq>(name: &str, new: Field<T>, old: Field<T>) -> Result<Field<T>> {
    match (new, old) {
        (Some(Some(new)), Some(Some(old))) if new != old => {
            Err(Fault::invalid(name, "differs from its older name's value"))
        }
        (Some(Some(value)), _) | (_, Some(Some(value))) => Ok(Some(Some(value))),
        (new, old) => Ok(new.or(old)),
    }
}

pub(super) fn required<T>(name: &str, value: Option<T>) -> Result<T> {
    value.ok_or_else(|| Fault::invalid(name, "is required"))
}

/// Names of event types, and ids of a caller's own.
pub(super) fn check_name(field: &str, name: &str) -> Result<()> {
    let fits = (1..=255).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if fits { Ok(()) } else { Err(Fault::invalid(field, "must be 1 to 255 letters, digits, `-`, `_` or `.`")) }
}
