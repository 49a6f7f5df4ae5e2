//! Sending again, and sending examples.

use super::{
    body::Body,
    messages::{self, Message},
    request::{Call, Unsupported, check_name},
};
use crate::fault::{Fault, Result};
use axum::{Json, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};
use tallyhook_core::{
    Timestamp,
    delivery::{Status, Statuses},
    ksuid,
    tenant::Scope,
};
use tallyhook_ops::{Manage, Period, Query, Replay, Steer, TestEvent};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Stretch {
    since: Timestamp,
    until: Option<Timestamp>,
    status: Option<u8>,
    #[serde(default)]
    event_types: Unsupported,
    #[serde(default)]
    channel: Unsupported,
    #[serde(default)]
    tag: Unsupported,
    #[serde(default)]
    status_code_class: Unsupported,
}

/// `usual` are the statuses that the route replays; without any, the request chooses.
async fn replay(
    call: Call<Steer>,
    body: Body,
    task: &str,
    usual: Option<Statuses>,
) -> Result<(StatusCode, Json<Value>)> {
    let (access, endpoint) = call.endpoint().await?;
    let given: Stretch = body.json()?;
    let filters = [
        ("eventTypes", &given.event_types),
        ("channel", &given.channel),
        ("tag", &given.tag),
        ("statusCodeClass", &given.status_code_class),
    ];
    filters
        .into_iter()
        .try_for_each(|(name, filter)| filter.refuse(name, " in a replay, which goes by time and status"))?;
    let statuses = match (given.status, usual) {
        (None, _) => usual.unwrap_or(Statuses::Any),
        (Some(code @ 0..=4), None) => Statuses::One(super::attempts::STATUSES[usize::from(code)].0),
        (Some(_), _) => return Err(Fault::invalid("status", "must be from 0 to 4, and is for bulk-replay alone")),
    };
    access.replay_period(&endpoint, statuses, Period { since: Some(given.since), until: given.until }).await?;
    // The replay is stored, and there is no route to ask about a task later.
    let task =
        json!({ "id": ksuid::random("qtask_"), "status": "finished", "task": task, "updatedAt": Timestamp::now() });
    Ok((StatusCode::ACCEPTED, Json(task)))
}

pub(super) async fn recover(call: Call<Steer>, body: Body) -> Result<(StatusCode, Json<Value>)> {
    replay(call, body, "endpoint.recover", Some(Statuses::Unsuccessful)).await
}

pub(super) async fn replay_missing(call: Call<Steer>, body: Body) -> Result<(StatusCode, Json<Value>)> {
    replay(call, body, "endpoint.replay", Some(Statuses::One(Status::Skipped))).await
}

pub(super) async fn bulk_replay(call: Call<Steer>, body: Body) -> Result<(StatusCode, Json<Value>)> {
    replay(call, body, "endpoint.bulk-replay", None).await
}

pub(super) async fn resend(call: Call<Steer>) -> Result<(StatusCode, Json<Value>)> {
    let (access, endpoint) = call.endpoint().await?;
    let message = messages::in_path(&call, &access).await?.event;
    if message.erased {
        return Err(Fault::new(StatusCode::BAD_REQUEST, "the message's payload has been erased, or it was canceled"));
    }
    let mut page = access.page(&endpoint, &Query { event_id: Some(&message.id), ..Query::default() }).await?;
    let delivery = page.entries.pop().ok_or_else(|| Fault::not_found("delivery of this message to this endpoint"))?;
    let number = Some(delivery.event.increment_id);
    access.replay(&endpoint, Replay { from: number, to: number, ..Replay::default() }).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({}))))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Example {
    event_type: String,
    example_index: Option<usize>,
    payload: Option<Box<RawValue>>,
}

pub(super) async fn send_example(call: Call<Manage>, body: Body) -> Result<Json<Message>> {
    let (access, endpoint) = call.endpoint().await?;
    let given: Example = body.json()?;
    check_name("eventType", &given.event_type)?;
    let data = match given.payload {
        Some(own) => call.actor.require(Scope::Publish).map(|()| Some(own))?,
        None if given.event_type == "svix.ping" => RawValue::from_string(r#"{"success":true}"#.into()).ok(),
        None => {
            let example =
                access.catalog().get(&given.event_type).await?.examples().nth(given.example_index.unwrap_or_default());
            let missing = || Fault::new(StatusCode::BAD_REQUEST, "the event type has no such example");
            RawValue::from_string(example.ok_or_else(missing)?).ok()
        }
    };
    let (id, _) = access.send_test(&endpoint, TestEvent { kind: Some(given.event_type), data }).await?;
    Ok(Json(Message::new(access.tenant(), &access.event(&id).await?.event, true)))
}
