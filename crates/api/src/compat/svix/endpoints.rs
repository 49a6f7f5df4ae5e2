//! Endpoints, which are subscriptions.

use super::{
    applications::saved,
    errors::unsupported,
    paging::{Page, Paging},
    request::{Call, either, required},
};
use crate::{
    compat::is_disabled,
    fault::{Fault, Result},
    input::Body,
    native::views::Subscription,
    ops::Creation,
};
use axum::{Json, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use tallyhook_core::{
    Secret, TenantId,
    catalog::EventType,
    draft::{Draft, Field, given},
    headers::Headers,
    ksuid,
    subscription::Labels,
    tenant::{Metadata, check_metadata, check_uid},
};
use tallyhook_dialects::svix;
use tallyhook_store::{Action, Stored};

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
    /// For a PUT, where what is left out is cleared; but for the secret and the headers, which have routes of their own.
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

    async fn draft(&self, call: &Call) -> Result<Draft> {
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
        let known = call.app.store.records::<EventType>(&names).await?;
        if let Some(unknown) =
            names.iter().find(|name| !known.iter().any(|one| one.record.name == **name && !one.record.archived))
        {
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

    fn labels(&self, old: Labels) -> Result<Labels> {
        let (uid, metadata) = (
            self.uid.clone().unwrap_or(old.uid),
            self.metadata.clone().map_or(old.metadata, Option::unwrap_or_default),
        );
        uid.iter().try_for_each(|uid| check_uid(uid, "ep_"))?;
        check_metadata(&metadata)?;
        Ok(Labels { uid, metadata, ..old })
    }

    async fn create(&self, call: &Call, tenant: &TenantId, labels: Labels) -> Result<(StatusCode, Json<Value>)> {
        let (draft, labels, disabled) =
            (self.draft(call).await?, self.labels(labels)?, self.disabled.unwrap_or_default());
        Ok(saved(
            view(call, &call.app.create(tenant, Creation { draft, labels, disabled, ..Creation::default() }).await?),
            true,
        ))
    }

    async fn change(&self, call: &Call, old: &Stored) -> Result<Value> {
        let (tenant, id, draft) = (&old.subscription.tenant, &old.subscription.id, self.draft(call).await?);
        let write = |subscription: &mut tallyhook_core::Subscription| {
            subscription.labels = self.labels(subscription.labels.clone())?;
            Ok(draft.clone())
        };
        let mut stored = call.app.change_with(tenant, id, write).await?;
        if let Some(disable) = self.disabled.filter(|disable| *disable != is_disabled(&stored)) {
            stored = call
                .app
                .control(tenant, id, if disable { Action::Disable } else { Action::Resume })
                .await?
                .unwrap_or(stored);
        }
        Ok(view(call, &stored))
    }
}

/// `None` for a subscription in another dialect, which this API does not show.
pub(super) fn id_of(stored: &Stored) -> Option<&str> {
    stored.subscription.labels.endpoint_id.as_deref()
}

pub(super) fn url_of(call: &Call, stored: &Stored) -> String {
    Subscription::new(stored, call.sees_secrets()).url
}

/// With the names of both generations of SDKs.
pub(super) fn view(call: &Call, stored: &Stored) -> Value {
    let (subscription, spec) = (&stored.subscription, &stored.subscription.spec);
    let (types, rate) =
        (Some(&spec.topics).filter(|topics| **topics != ["*"]), spec.rate_limit.map(|rate| rate.ceil() as u32));
    json!({
        "id": id_of(stored), "uid": subscription.labels.uid, "metadata": subscription.labels.metadata,
        "url": url_of(call, stored), "description": spec.description, "disabled": is_disabled(stored), "version": 1,
        "eventTypes": types, "filterTypes": types, "throttleRate": rate, "rateLimit": rate,
        "channels": Some(&spec.channels).filter(|channels| !channels.is_empty()),
        "createdAt": subscription.created_at, "updatedAt": subscription.updated_at,
    })
}

pub(super) async fn list(call: Call) -> Result<Page> {
    call.query.only(&["limit", "iterator", "order"])?;
    let (paging, all) =
        (Paging::read(&call.query, true)?, call.app.subscriptions_in(&call.tenant().await?, svix::NAME).await?);
    Ok(paging.cut(all.iter().filter_map(|stored| Some((id_of(stored)?.into(), view(&call, stored)))).collect()))
}

pub(super) async fn create(call: Call, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let tenant = call.tenant().await?;
    body.json::<Endpoint>()?.create(&call, &tenant, Labels::default()).await
}

pub(super) async fn read(call: Call) -> Result<Json<Value>> {
    Ok(Json(view(&call, &call.endpoint().await?)))
}

/// A new one takes what the path calls it as its id if that has the form of one, which is how an import keeps ids.
pub(super) async fn put(call: Call, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let (tenant, name, mut given) =
        (call.tenant().await?, call.path.get("endpoint"), body.json::<Endpoint>()?.whole()?);
    if let Some(old) = call.app.labelled(&tenant, name).await? {
        return Ok(saved(given.change(&call, &old).await?, false));
    }
    let endpoint_id = ksuid::decode("ep_", name).map(|_| name.to_owned());
    if endpoint_id.is_none() {
        given.uid.get_or_insert_default().get_or_insert_with(|| name.into());
    }
    given.create(&call, &tenant, Labels { endpoint_id, ..Labels::default() }).await
}

pub(super) async fn patch(call: Call, body: Body) -> Result<Json<Value>> {
    let old = call.endpoint().await?;
    body.json::<Endpoint>()?.change(&call, &old).await.map(Json)
}

pub(super) async fn delete(call: Call) -> Result<StatusCode> {
    let subscription = call.endpoint().await?.subscription;
    call.app.control(&subscription.tenant, &subscription.id, Action::Delete).await.map(|_| StatusCode::NO_CONTENT)
}
