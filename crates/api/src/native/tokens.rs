//! Routes for named tokens.

use super::views::List;
use crate::{
    auth::Admin,
    fault::Result,
    input::{Body, Fields, Segments},
};
use axum::{Json, http::StatusCode};
use tallyhook_ops::{NewToken, TokenDetails as Token};

/// Create a token
///
/// Admin only. Several may live at once, so to rotate one, make the next before you delete it.
#[utoipa::path(post, path = "/v1/tokens", tag = "Team", request_body = NewToken,
    responses((status = 201, description = "With its secret, this once.", body = Token)))]
pub(super) async fn create_token(Admin(operator): Admin, body: Body) -> Result<(StatusCode, Json<Token>)> {
    Ok((StatusCode::CREATED, Json(operator.create_token(body.json()?).await?)))
}

/// List tokens
///
/// Admin only. The admin token in the settings is not among them.
#[utoipa::path(get, path = "/v1/tokens", tag = "Team",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "Oldest first, without their secrets.", body = List<Token>)))]
pub(super) async fn list_tokens(Admin(operator): Admin, query: Fields) -> Result<Json<List<Token>>> {
    let (data, next) = operator.tokens(query.text("after"), query.limit()?).await?;
    Ok(Json(List { data, next }))
}

/// Delete a token
///
/// Admin only. It stops working at once, and so do the sign-ins and portal links that were made with it.
#[utoipa::path(delete, path = "/v1/tokens/{id}", tag = "Team", responses((status = 204, description = "Deleted.")))]
pub(super) async fn delete_token(Admin(operator): Admin, path: Segments) -> Result<StatusCode> {
    operator.delete_token(path.get("id")).await?;
    Ok(StatusCode::NO_CONTENT)
}
