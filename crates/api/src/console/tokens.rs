//! The page of named tokens.

use super::{
    PAGE,
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    fault::{Fault, Result},
    input::Fields,
};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::json;
use tallyhook_ops::{Operator, TokenDetails};

async fn show(visitor: Visitor, made: Option<TokenDetails>) -> Result<Response> {
    let (tokens, next) = visitor.operator()?.tokens(visitor.typed.text("after"), PAGE).await?;
    Ok(visitor.show("tokens.html", json!({ "tokens": tokens, "next": next, "made": made })))
}

pub(super) async fn list(visitor: Visitor) -> Result<Response> {
    show(visitor, None).await
}

async fn create(operator: &Operator, form: &Fields) -> Result<TokenDetails, Fault> {
    let name = form.text("name").unwrap_or_default();
    let new = json!({ "name": name, "role": form.text("role"), "expires_in": form.span("expires_in")? });
    Ok(operator.create_token(json::read(&new.to_string())?).await?)
}

pub(super) async fn change(Posted(mut visitor, form): Posted) -> Result<Response> {
    let operator = visitor.operator()?;
    if let Some(id) = form.text("delete") {
        operator.delete_token(id).await?;
        return Ok(redirect(visitor.link("tokens"), "?done=deleted"));
    }
    let made = create(&operator, &form).await.map(Some).or_else(|fault| visitor.refuse(fault).map(|()| None))?;
    show(visitor, made).await
}
