//! Applications, which are tenants.

use super::{
    body::Body,
    errors::{in_query, unsupported},
    paging::{Page, Paging},
    request::{Call, Unsupported, required},
};
use crate::{
    fault::{Fault, Result},
    native::tenants::NewAlertEmail,
};
use axum::{Json, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use tallyhook_core::{
    draft::{Field, given},
    ksuid,
    tenant::{Metadata, Tenant},
};
use tallyhook_ops::{Access, ApplicationChange, Manage, Read, Right};

const EXCLUSIONS: [&str; 3] =
    ["exclude_apps_with_no_endpoints", "exclude_apps_with_disabled_endpoints", "exclude_apps_with_svix_play_endpoints"];

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub(super) struct Application {
    name: Option<String>,
    #[serde(deserialize_with = "given")]
    uid: Field<String>,
    #[serde(deserialize_with = "given")]
    metadata: Field<Metadata>,
    throttle_rate: Unsupported,
    rate_limit: Unsupported,
}

impl Application {
    /// What is left out stays as it is.
    fn patch(&self) -> Result<ApplicationChange> {
        self.throttle_rate.refuse("throttleRate", " for an application; set it on each endpoint")?;
        self.rate_limit.refuse("rateLimit", " for an application; set it on each endpoint")?;
        Ok(ApplicationChange { name: self.name.clone(), uid: self.uid.clone(), metadata: self.metadata.clone() })
    }

    /// What is left out is cleared.
    fn whole(&self) -> Result<ApplicationChange> {
        let ApplicationChange { name, uid, metadata } = self.patch()?;
        let name = Some(required("name", name)?);
        Ok(ApplicationChange { name, uid: Some(uid.flatten()), metadata: Some(metadata.flatten()) })
    }

    /// The application in the path, which a request may describe in case it does not exist.
    pub async fn in_path<R: Right>(described: Option<&Self>, call: &Call<R>) -> Result<Access<R>> {
        let name = call.path.get("app");
        let tenant = match (call.actor.find_application(name).await?, described, call.operator()) {
            (Some(found), ..) => found,
            (None, Some(new), Ok(operator)) => {
                let new = new.whole()?;
                if new.uid() != Some(name) {
                    return Err(Fault::invalid("application.uid", "must be the one in the path"));
                }
                operator.get_or_create_application(&new).await?.0.id
            }
            (None, ..) => return Err(Fault::not_found("application")),
        };
        Ok(call.actor.access(tenant.as_str())?)
    }
}

fn view(tenant: &Tenant) -> Value {
    json!({
        "id": tenant.application_id, "uid": tenant.uid, "name": tenant.name, "metadata": tenant.metadata,
        "createdAt": tenant.created_at, "updatedAt": tenant.updated_at,
    })
}

pub(super) fn saved<T>(view: T, is_new: bool) -> (StatusCode, Json<T>) {
    (if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(view))
}

pub(super) async fn list(call: Call<Read>) -> Result<Page> {
    let staff = call.actor.staff()?;
    call.query.only(&[&["limit", "iterator", "order"], &EXCLUSIONS[..]].concat())?;
    for name in EXCLUSIONS {
        if call.query.flag(name, false)? {
            return Err(in_query(unsupported(name, "")));
        }
    }
    let paging = Paging::read(&call.query, false)?;
    let found = staff.applications(paging.beyond, paging.descending, paging.limit + 1).await?;
    Ok(paging.page(found.iter().map(|one| (one.application_id.clone(), view(one))).collect(), None))
}

pub(super) async fn create(call: Call<Manage>, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let operator = call.operator()?;
    call.query.only(&["get_if_exists"])?;
    let new = body.json::<Application>()?.whole()?;
    let (tenant, is_new) = match call.query.flag("get_if_exists", false)? {
        true => operator.get_or_create_application(&new).await?,
        false => (operator.create_application(&new, None).await?, true),
    };
    Ok(saved(view(&tenant), is_new))
}

pub(super) async fn read(call: Call<Read>) -> Result<Json<Value>> {
    Ok(Json(view(&call.access().await?.details().await?)))
}

/// A new one takes what the path calls it as its id if that has the form of one, which is how an import keeps ids.
pub(super) async fn put(call: Call<Manage>, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let operator = call.operator()?;
    let name = call.path.get("app");
    let mut given = body.json::<Application>()?.whole()?;
    if let Some(found) = call.actor.find_application(name).await? {
        return Ok(saved(view(&operator.change_application(&found, &given).await?), false));
    }
    let id = ksuid::decode("app_", name).map(|_| name);
    if id.is_none() && given.uid().is_none() {
        given.uid = Some(Some(name.into()));
    }
    Ok(saved(view(&operator.create_application(&given, id).await?), true))
}

pub(super) async fn patch(call: Call<Manage>, body: Body) -> Result<Json<Value>> {
    let operator = call.operator()?;
    let change = body.json::<Application>()?.patch()?;
    Ok(Json(view(&operator.change_application(&call.tenant().await?, &change).await?)))
}

pub(super) async fn delete(call: Call<Manage>) -> Result<StatusCode> {
    call.operator()?.delete_tenant(&call.tenant().await?).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn set_alert_email(call: Call<Manage>, body: Body) -> Result<StatusCode> {
    call.access().await?.set_alert_email(body.json::<NewAlertEmail>()?.email).await?;
    Ok(StatusCode::NO_CONTENT)
}
