//! Applications, which are tenants.

use super::{
    errors::{in_query, unsupported},
    paging::{Page, Paging},
    request::{Call, Unsupported, required},
};
use crate::{
    fault::{Fault, Result},
    input::Body,
};
use axum::{Json, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use tallyhook_core::{
    TenantId,
    draft::{Field, given},
    ksuid,
    tenant::{Metadata, Tenant, check_uid},
};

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
    fn patched(&self, mut tenant: Tenant) -> Result<Tenant> {
        self.throttle_rate.refuse("throttleRate", " for an application; set it on each endpoint")?;
        self.rate_limit.refuse("rateLimit", " for an application; set it on each endpoint")?;
        tenant.name = self.name.clone().unwrap_or(tenant.name);
        tenant.uid = self.uid.clone().unwrap_or(tenant.uid);
        tenant.metadata = self.metadata.clone().map_or(tenant.metadata, Option::unwrap_or_default);
        Ok(tenant)
    }

    fn replaced(&self, tenant: Tenant) -> Result<Tenant> {
        self.patched(Tenant {
            name: required("name", self.name.clone())?,
            uid: None,
            metadata: Metadata::new(),
            ..tenant
        })
    }

    fn uid(&self) -> Option<&str> {
        self.uid.as_ref().and_then(Option::as_deref)
    }

    /// Its tenant is named by its uid, so that publishers over AMQP can use a name that they know.
    async fn create(&self, call: &Call, application_id: String) -> Result<Tenant> {
        call.require_organisation()?;
        self.uid().into_iter().try_for_each(|uid| check_uid(uid, "app_"))?;
        let id = self
            .uid()
            .and_then(|uid| TenantId::parse(uid).ok())
            .map_or_else(|| TenantId::parse(&application_id), Ok)?;
        let fresh = |old: Option<&Tenant>| match old {
            Some(_) => Err(Fault::conflict("is, or was, that of another application").on("uid")),
            None => self.replaced(Tenant { application_id: application_id.clone(), ..Tenant::new(id.clone()) }),
        };
        Ok(call.app.edit_tenant(&id, fresh).await?.0)
    }

    /// Also returns whether it is new.
    async fn find_or_create(&self, call: &Call) -> Result<(Tenant, bool)> {
        let find = async || call.find_application(self.uid().unwrap_or_default()).await;
        if let Some(found) = find().await? {
            return Ok((found, false));
        }
        match self.create(call, ksuid::random("app_")).await {
            Ok(created) => Ok((created, true)),
            // Another request may have made it meanwhile.
            Err(fault) => find().await?.map(|found| (found, false)).ok_or(fault),
        }
    }

    /// The application in the path, which a request may describe in case it does not exist.
    pub async fn in_path(described: Option<&Self>, call: &Call) -> Result<TenantId> {
        match (call.find_application(call.path.get("app")).await?, described) {
            (Some(found), _) => Ok(found.id),
            (None, Some(new)) if call.caller.tenant().is_none() => match new.uid() == Some(call.path.get("app")) {
                true => Ok(new.find_or_create(call).await?.0.id),
                false => Err(Fault::invalid("application.uid", "must be the one in the path")),
            },
            (None, _) => Err(Fault::not_found("application")),
        }
    }
}

fn view(tenant: &Tenant) -> Value {
    json!({
        "id": tenant.application_id, "uid": tenant.uid, "name": tenant.name, "metadata": tenant.metadata,
        "createdAt": tenant.created_at, "updatedAt": tenant.updated_at,
    })
}

pub(super) fn saved(view: Value, is_new: bool) -> (StatusCode, Json<Value>) {
    (if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(view))
}

pub(super) async fn list(call: Call) -> Result<Page> {
    call.require_organisation()?;
    call.query.only(&[&["limit", "iterator", "order"], &EXCLUSIONS[..]].concat())?;
    for name in EXCLUSIONS {
        if call.query.flag(name, false)? {
            return Err(in_query(unsupported(name, "")));
        }
    }
    let (paging, store) = (Paging::read(&call.query, false)?, &call.app.store);
    let ids = store.handles::<Tenant>(paging.beyond, paging.descending, paging.limit + 1).await?;
    let found = store.records::<Tenant>(&ids).await?.into_iter();
    Ok(paging.page(found.map(|one| (one.record.application_id.clone(), view(&one.record))).collect(), None))
}

pub(super) async fn create(call: Call, body: Body) -> Result<(StatusCode, Json<Value>)> {
    call.require_organisation().and(call.query.only(&["get_if_exists"]))?;
    let given: Application = body.json()?;
    let (tenant, is_new) = match call.query.flag("get_if_exists", false)? {
        true => given.find_or_create(&call).await?,
        false => (given.create(&call, ksuid::random("app_")).await?, true),
    };
    Ok(saved(view(&tenant), is_new))
}

pub(super) async fn read(call: Call) -> Result<Json<Value>> {
    Ok(Json(view(&call.application().await?)))
}

async fn edit(call: &Call, id: &TenantId, change: impl Fn(Tenant) -> Result<Tenant>) -> Result<Value> {
    let changed = |old: Option<&Tenant>| change(old.cloned().ok_or_else(|| Fault::not_found("application"))?);
    Ok(view(&call.app.edit_tenant(id, changed).await?.0))
}

/// A new one takes what the path calls it as its id if that has the form of one, which is how an import keeps ids.
pub(super) async fn put(call: Call, body: Body) -> Result<(StatusCode, Json<Value>)> {
    call.require_organisation()?;
    let (mut given, name): (Application, _) = (body.json()?, call.path.get("app"));
    if let Some(found) = call.find_application(name).await? {
        return Ok(saved(edit(&call, &found.id, |old| given.replaced(old)).await?, false));
    }
    let is_id = ksuid::decode("app_", name).is_some();
    if !is_id && given.uid().is_none() {
        given.uid = Some(Some(name.into()));
    }
    Ok(saved(view(&given.create(&call, if is_id { name.into() } else { ksuid::random("app_") }).await?), true))
}

pub(super) async fn patch(call: Call, body: Body) -> Result<Json<Value>> {
    call.require_organisation()?;
    let given: Application = body.json()?;
    edit(&call, &call.tenant().await?, |old| given.patched(old)).await.map(Json)
}

pub(super) async fn delete(call: Call) -> Result<StatusCode> {
    call.require_organisation()?;
    call.app.delete_tenant(&call.tenant().await?).await.map(|()| StatusCode::NO_CONTENT)
}
