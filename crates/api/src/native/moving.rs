//! Routes that move tenants from one installation to another.

use crate::{
    auth::Admin,
    fault::Result,
    input::{Body, Fields},
};
use axum::Json;
use tallyhook_ops::{ExportPage, ImportRequest, ImportResult};

/// Export
///
/// Admin only. It gives the catalog, tenants, keys and subscriptions, with their secrets and last numbers.
/// A tenant that has never been named gets its id as its name. `tallyhook export` reads all its pages.
#[utoipa::path(get, path = "/v1/export", tag = "All tenants",
    params(
        ("tenant" = Option<String>, Query, description = "Only this tenant, beside the catalog."),
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
    ),
    responses((status = 200, description = "One page.", body = ExportPage)))]
pub(super) async fn export_page(Admin(operator): Admin, query: Fields) -> Result<Json<ExportPage>> {
    Ok(Json(operator.export(query.text("tenant"), query.text("after")).await?))
}

/// Import one item
///
/// Admin only. It can be repeated. It lowers no subscription's number, and undoes no later change. Nor does it undo a
/// deletion, without `restore_deleted`.
#[utoipa::path(post, path = "/v1/import", tag = "All tenants", request_body = ImportRequest,
    responses((status = 200, description = "What became of it.", body = ImportResult)))]
pub(super) async fn import_item(Admin(operator): Admin, body: Body) -> Result<Json<ImportResult>> {
    Ok(Json(operator.import(body.json()?).await?))
}
