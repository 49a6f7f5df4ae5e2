//! Endpoints, which are subscriptions.

use super::{
    applications::saved,
    body::Body,
    errors::unsupported,
    paging::{Page, Paging},
    request::{Call, either, required},
};
use crate::{
    compat::is_disabled,
    fault::{Fault, Result},
};
use axum::{Json, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use tallyhook_core::{
    Invalid, Secret,
    draft::{Draft, Field, given},
    headers::Headers,
    ksuid,
    subscription::Labels,
    tenant::{Metadata, check_metadata, check_uid},
};
use tallyhook_dialects::svix;
use tallyhook_ops::{Access, Action, Creation, Manage, Read, Visible};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Endpoint {
    url: Option<String>,
    disabled: Option<bool>,
    secret: Option<Secret>,
    headers: Option<Headers>,
    version: Option<u32>,
    #[serde(deserialize_with = "given")]
    description: Field<String>,
    #[serde(deserialize_with = "given")]
    uid: Field<String>,
    #[serde(deserialize_with = "given")]
    metadata: Field<Metadata>,
    #[serde(deserialize_with = "given")]
    channels: Field<Vec<String>>,
    #[serde(deserialize_with = "given")]
    event_types: Field<Vec<String>>,
    #[serde(deserialize_with = "given")]
    filter_types: Field<Vec<String>>,
    #[serde(deserialize_with = "given")]
    throttle_rate: Field<u32>,
    #[serde(deserialize_with = "given")]
    rate_limit: Field<u32>,
}

impl Endpoint {
    /// For a PUT, where what is left out is cleared; but for the secret and the headers, which have routes of their
    /// own.
    fn whole(mut self) -> Result<Self> {
        required("url", self.url.as_ref())?;
        self.disabled.get_or_insert_default();
        self.description.get_or_insert_default();
        self.uid.get_or_insert_default();
        self.metadata.get_or_insert_default();
        self.channels.get_or_insert_default();
        self.event_types.get_or_insert_default();
        self.throttle_rate.get_or_insert_default();
        Ok(self)
    }

    async fn draft(&self, access: &Access<Manage>) -> Result<Draft> {
        if self.version.is_some_and(|version| version != 1) {
            return Err(unsupported("version", " unless it is 1"));
        }
        let topics = either("eventTypes", self.event_types.clone(), self.filter_types.clone())?;
        for (name, list) in [("eventTypes", &topics), ("channels", &self.channels)] {
            if list.iter().flatten().any(Vec::is_empty) {
                return Err(Fault::invalid(name, "must not be empty; null means all"));
            }
        }
        let names = topics.clone().flatten().unwrap_or_default();
        let known = access.catalog().find_all(&names).await?;
        if let Some(unknown) = names.iter().find(|name| !known.iter().any(|one| one.name == **name && !one.archived)) {
            return Err(Fault::invalid(
                "eventTypes",
                format!("has {unknown:?}, which is not an event type, or is archived"),
            ));
        }
        Ok(Draft {
            url: self.url.clone(),
            dialect: Some(svix::NAME.into()),
            secret: self.secret.clone(),
            description: self.description.clone(),
            topics,
            channels: self.channels.clone(),
            headers: self.headers.clone().map(Some),
            rate_limit: either("throttleRate", self.throttle_rate, self.rate_limit)?.map(|rate| rate.map(f64::from)),
            ..Draft::default()
        })
    }

    fn labels(&self, old: Labels) -> Result<Labels, Invalid> {
        let uid = self.uid.clone().unwrap_or(old.uid);
        let metadata = self.metadata.clone().map_or(old.metadata, Option::unwrap_or_default);
        uid.iter().try_for_each(|uid| check_uid(uid, "ep_"))?;
        check_metadata(&metadata)?;
        Ok(Labels { uid, metadata, ..old })
    }

    async fn create(&self, access: &Access<Manage>, labels: Labels) -> Result<(StatusCode, Json<Value>)> {
        let creation = Creation {
            draft: self.draft(access).await?,
            labels: self.labels(labels)?,
            disabled: self.disabled.unwrap_or_default(),
            ..Creation::default()
        };
        Ok(saved(view(&access.create(creation).await?), true))
    }

    async fn change(&self, access: &Access<Manage>, old: &Visible) -> Result<Value> {
        let id = &old.subscription.id;
        let draft = self.draft(access).await?;
        let write = |_: &Headers, labels: &mut Labels| {
            *labels = self.labels(labels.clone())?;
            Ok(draft.clone())
        };
        let mut changed = access.change_with(id, write).await?;
        if let Some(disable) = self.disabled.filter(|disable| *disable != is_disabled(&changed)) {
            changed = access.control(id, if disable { Action::Disable } else { Action::Resume }).await?;
        }
        Ok(view(&changed))
    }
}

/// `None` for a subscription in another dialect, which this API does not show.
pub(super) fn id_of(endpoint: &Visible) -> Option<&str> {
    endpoint.subscription.labels.endpoint_id.as_deref()
}

/// With the names of both generations of SDKs.
pub(super) fn view(endpoint: &Visible) -> Value {
    let subscription = &endpoint.subscription;
    let spec = &subscription.spec;
    let types = Some(&spec.topics).filter(|topics| **topics != ["*"]);
    let rate = spec.rate_limit.map(|rate| rate.ceil() as u32);
    json!({
        "id": id_of(endpoint), "uid": subscription.labels.uid, "metadata": subscription.labels.metadata,
        "url": spec.masked_url(), "description": spec.description, "disabled": is_disabled(endpoint), "version": 1,
        "eventTypes": types, "filterTypes": types, "throttleRate": rate, "rateLimit": rate,
        "channels": Some(&spec.channels).filter(|channels| !channels.is_empty()),
        "createdAt": subscription.created_at, "updatedAt": subscription.updated_at,
    })
}

pub(super) async fn list(call: Call<Read>) -> Result<Page> {
    call.query.only(&["limit", "iterator", "order"])?;
    let paging = Paging::read(&call.query, true)?;
    let all = call.access().await?.subscriptions_in(svix::NAME).await?;
    Ok(paging.cut(all.iter().filter_map(|endpoint| Some((id_of(endpoint)?.into(), view(endpoint)))).collect()))
}

pub(super) async fn create(call: Call<Manage>, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let access = call.access().await?;
    body.json::<Endpoint>()?.create(&access, Labels::default()).await
}

pub(super) async fn read(call: Call<Read>) -> Result<Json<Value>> {
    let (_, endpoint) = call.endpoint().await?;
    Ok(Json(view(&endpoint)))
}

/// A new one takes what the path calls it as its id if that has the form of one, which is how an import keeps ids.
pub(super) async fn put(call: Call<Manage>, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let access = call.access().await?;
    let name = call.path.get("endpoint");
    let mut given = body.json::<Endpoint>()?.whole()?;
    if let Some(old) = access.labelled(name).await? {
        return Ok(saved(given.change(&access, &old).await?, false));
    }
    let endpoint_id = ksuid::decode("ep_", name).map(|_| name.to_owned());
    if endpoint_id.is_none() {
        given.uid.get_or_insert_default().get_or_insert_with(|| name.into());
    }
    given.create(&access, Labels { endpoint_id, ..Labels::default() }).await
}

pub(super) async fn patch(call: Call<Manage>, body: Body) -> Result<Json<Value>> {
    let (access, old) = call.endpoint().await?;
    body.json::<Endpoint>()?.change(&access, &old).await.map(Json)
}

pub(super) async fn delete(call: Call<Manage>) -> Result<StatusCode> {
    let (access, endpoint) = call.endpoint().await?;
    access.delete(&endpoint.subscription.id).await?;
    Ok(StatusCode::NO_CONTENT)
}
