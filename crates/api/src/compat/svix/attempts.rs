//! Attempts, and the lists that show how a message has fared at an endpoint.

use super::{
    endpoints,
    errors::in_query,
    messages::{self, Filter, Message},
    paging::{Page, Paging, bad_iterator},
    request::{self, Call, endpoint_named},
};
use crate::fault::{Fault, Result};
use axum::{Json, http::StatusCode};
use serde::Serialize;
use serde_json::{Value, json};
use tallyhook_core::{
    Timestamp,
    delivery::{Attempt, Status},
    ksuid, limits,
};
use tallyhook_dialects::svix::message_id;
use tallyhook_ops::{Access, Entry, Look, Manage, Query, Read, Visible};

/// By Svix's number for each.
pub(super) const STATUSES: [(Status, &str); 5] = [
    (Status::Delivered, "success"),
    (Status::Pending, "pending"),
    (Status::Failed, "fail"),
    (Status::Pending, "sending"),
    (Status::Skipped, "canceled"),
];
const PARAMETERS: [&str; 5] = ["status", "status_code_class", "with_msg", "expanded_statuses", "endpoint_id"];
/// A search through an endpoint's log gives up after so many pages, and says where.
const MOST_PAGES: usize = 20;

/// Fields of a reply, and a message that is either among them or inside them. Its payload keeps its bytes.
#[derive(Serialize)]
pub(super) struct Item {
    #[serde(flatten)]
    fields: Value,
    #[serde(flatten)]
    message: Option<Message>,
    #[serde(skip_serializing_if = "Option::is_none")]
    msg: Option<Message>,
}

/// An attempt's id is its time, and then its delivery's sid and number.
fn attempt_id(at: Timestamp, endpoint: &Visible, number: u64) -> String {
    let bytes = [&at.0.to_be_bytes()[..], &endpoint.sid.to_be_bytes(), &number.to_be_bytes()].concat();
    ksuid::encode("atmpt_", std::array::from_fn(|index| bytes[index]))
}

fn number_in(attempt_id: &str) -> Option<u64> {
    ksuid::decode("atmpt_", attempt_id)?.last_chunk().copied().map(u64::from_be_bytes)
}

fn wanted_status(query: &request::Query) -> Result<Option<usize>> {
    match query.number("status")?.map(usize::from) {
        Some(5..) => Err(in_query(Fault::invalid("status", "must be from 0 to 4"))),
        status => Ok(status),
    }
}

/// Older SDKs do not know `canceled`, and do not ask for it.
fn standing(query: &request::Query, entry: &Entry) -> Result<(usize, Value)> {
    let code = match entry.status {
        Status::Delivered => 0,
        Status::Pending if entry.attempts.is_empty() => 1,
        Status::Pending => 3,
        Status::Skipped if query.flag("expanded_statuses", false)? => 4,
        Status::Failed | Status::Skipped => 2,
    };
    Ok((code, json!({ "status": code, "statusText": STATUSES[code].1, "nextAttempt": entry.next_attempt_at })))
}

/// A delivery's attempts that the query asks for, oldest first, with their ids.
fn attempts_of(
    query: &request::Query,
    filter: &Filter<'_>,
    endpoint: &Visible,
    entry: &Entry,
) -> Result<Vec<(String, Item)>> {
    let status = wanted_status(query)?;
    let class = query.number("status_code_class")?;
    let with_msg = query.flag("with_msg", false)?;
    let tenant = &endpoint.subscription.tenant;
    let url = endpoint.subscription.spec.masked_url();
    let retries = endpoint.subscription.spec.retry.0.len();
    let item = |(index, attempt): (usize, &Attempt)| {
        let code = if attempt.error.is_none() { 0 } else { 2 };
        let answer = attempt.status_code.unwrap_or_default();
        let is_wanted =
            status.is_none_or(|status| status == code) && class.is_none_or(|class| class == answer / 100 * 100);
        // Earlier releases did not store it, but a schedule makes no attempt after a success or after its own end.
        let earlier = &entry.attempts[..index];
        let is_off_schedule = index > retries || earlier.iter().any(|one| one.error.is_none());
        let is_manual = attempt.is_manual || (is_off_schedule && !earlier.iter().any(|one| one.is_manual));
        let response = attempt
            .response
            .as_ref()
            .or(attempt.error.as_ref().filter(|_| answer == 0))
            .filter(|_| filter.with_content);
        let id = attempt_id(attempt.at, endpoint, entry.event.increment_id);
        let fields = json!({
            "id": id, "msgId": message_id(tenant, &entry.event), "endpointId": endpoints::id_of(endpoint), "url": url,
            "response": response.map_or("", String::as_str), "responseStatusCode": answer, "responseDurationMs": attempt.duration_ms,
            "status": code, "statusText": STATUSES[code].1, "triggerType": u8::from(is_manual), "timestamp": attempt.at,
        });
        let msg = with_msg.then(|| Message::new(tenant, &entry.event, filter.with_content));
        (is_wanted && filter.admits(&entry.event, attempt.at)).then_some((id, Item { fields, message: None, msg }))
    };
    Ok(entry.attempts.iter().enumerate().filter_map(item).collect())
}

/// The deliveries of the message in the path to endpoints, or to the one that the path or the query names.
async fn deliveries<R: Look>(call: &Call<R>, access: &Access<R>) -> Result<Vec<(Visible, Entry)>> {
    let message = messages::in_path(call, access).await?;
    let mut found = access.deliveries_of(&message).await?;
    found.retain(|(endpoint, _)| endpoints::id_of(endpoint).is_some());
    let name = call.query.text("endpoint_id").unwrap_or(call.path.get("endpoint"));
    if !name.is_empty() {
        let only = endpoint_named(access, name).await?.sid;
        found.retain(|(endpoint, _)| endpoint.sid == only);
    }
    found.iter_mut().for_each(|(_, entry)| entry.event.payload = message.event.payload.clone());
    Ok(found)
}

pub(super) async fn of_message(call: Call<Read>) -> Result<Page<Item>> {
    let filter = Filter::read(&call.query, &PARAMETERS)?;
    let paging = Paging::read(&call.query, true)?;
    let mut all = Vec::new();
    for (endpoint, entry) in deliveries(&call, &call.access().await?).await? {
        all.extend(attempts_of(&call.query, &filter, &endpoint, &entry)?);
    }
    Ok(paging.cut(all))
}

async fn in_path<R: Look>(call: &Call<R>, access: &Access<R>) -> Result<(Visible, u64, Item)> {
    let filter = Filter::read(&call.query, &["expanded_statuses"])?;
    for (endpoint, entry) in deliveries(call, access).await? {
        let attempts = attempts_of(&call.query, &filter, &endpoint, &entry)?;
        if let Some((_, item)) = attempts.into_iter().find(|(id, _)| id == call.path.get("attempt")) {
            return Ok((endpoint, entry.event.increment_id, item));
        }
    }
    Err(Fault::not_found("attempt"))
}

pub(super) async fn read(call: Call<Read>) -> Result<Json<Item>> {
    let (.., item) = in_path(&call, &call.access().await?).await?;
    Ok(Json(item))
}

pub(super) async fn erase(call: Call<Manage>) -> Result<StatusCode> {
    let access = call.access().await?;
    let (endpoint, number, _) = in_path(&call, &access).await?;
    access.erase_responses(&endpoint, number).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn endpoints_of_message(call: Call<Read>) -> Result<Page> {
    call.query.only(&["limit", "iterator", "expanded_statuses"])?;
    let mut all = Vec::new();
    for (endpoint, entry) in deliveries(&call, &call.access().await?).await? {
        let mut view = endpoints::view(&endpoint);
        let (_, own) = standing(&call.query, &entry)?;
        own.as_object().into_iter().flatten().for_each(|(name, value)| view[name] = value.clone());
        all.push((endpoints::id_of(&endpoint).unwrap_or_default().into(), view));
    }
    Ok(Paging::read(&call.query, true)?.cut(all))
}

/// Reads an endpoint's log from the number `start` until there are enough items. Returns them, and the last
/// delivery that it looked at if it gave up.
async fn scan(
    access: &Access<Read>,
    endpoint: &Visible,
    paging: &Paging<'_>,
    mut query: Query<'_>,
    mut start: Option<u64>,
    items_of: impl Fn(&Entry) -> Result<Vec<(String, Item)>>,
) -> Result<(Vec<(String, Item)>, Option<Entry>)> {
    let mut items = Vec::new();
    let mut last = None;
    query.newest_first = paging.descending;
    query.limit = paging.limit + 2;
    for _ in 0..MOST_PAGES {
        match start {
            Some(number) if paging.descending => query.to = number,
            Some(number) => query.from = number,
            None => {}
        }
        let mut page = access.page(endpoint, &query).await?;
        for entry in &page.entries {
            items.extend(items_of(entry)?);
            if items.len() > paging.limit {
                return Ok((items, None));
            }
        }
        let Some(reached) = page.next else { return Ok((items, None)) };
        start = Some(if paging.descending { reached - 1 } else { reached + 1 });
        query.limit = limits::PAGE;
        last = page.entries.pop().or(last);
    }
    Ok((items, last))
}

/// By delivery, and within one by time.
pub(super) async fn of_endpoint(call: Call<Read>) -> Result<Page<Item>> {
    let filter = Filter::read(&call.query, &PARAMETERS[..4])?;
    let paging = Paging::read(&call.query, true)?;
    let (access, endpoint) = call.endpoint().await?;
    let start = paging.beyond.map(|id| number_in(id).ok_or_else(bad_iterator)).transpose()?;
    let query = Query { payloads: filter.with_content && call.query.flag("with_msg", false)?, ..Query::default() };
    let items_of = |entry: &Entry| {
        let mut items = attempts_of(&call.query, &filter, &endpoint, entry)?;
        items.retain(|(id, _)| start != Some(entry.event.increment_id) || paging.is_beyond(id));
        if paging.descending {
            items.reverse();
        }
        Ok(items)
    };
    let (items, last) = scan(&access, &endpoint, &paging, query, start, items_of).await?;
    let past_all = Timestamp(if paging.descending { 0 } else { u64::MAX });
    Ok(paging.page(items, last.map(|entry| attempt_id(past_all, &endpoint, entry.event.increment_id))))
}

pub(super) async fn messages_of_endpoint(call: Call<Read>) -> Result<Page<Item>> {
    let filter = Filter::read(&call.query, &["status", "expanded_statuses"])?;
    let paging = Paging::read(&call.query, true)?;
    let (access, endpoint) = call.endpoint().await?;
    let tenant = access.tenant();
    let status = wanted_status(&call.query)?;
    access.await_intake().await?;
    let mut start = None;
    if let Some(id) = paging.beyond {
        let (hash, time) = ksuid::read_message_id(id).ok_or_else(bad_iterator)?;
        start = Some(match access.event_by_hash(hash).await?.and_then(|known| known.number_in(&endpoint)) {
            Some(number) => number,
            None => access.first_since(&endpoint, time).await? - u64::from(paging.descending),
        });
    }
    // A failure may be a delivery that failed or one that was skipped, so the store cannot pick those out.
    let query = Query {
        status: status.filter(|code| *code != 2).map(|code| STATUSES[code].0),
        payloads: filter.with_content,
        ..Query::default()
    };
    let items_of = |entry: &Entry| {
        let (code, fields) = standing(&call.query, entry)?;
        let message = Message::new(tenant, &entry.event, filter.with_content);
        let is_wanted = paging.beyond != Some(&message.id)
            && status.is_none_or(|status| status == code)
            && filter.admits(&entry.event, entry.event.published_at);
        Ok(Vec::from_iter(is_wanted.then(|| (message.id.clone(), Item { fields, message: Some(message), msg: None }))))
    };
    let (items, last) = scan(&access, &endpoint, &paging, query, start, items_of).await?;
    Ok(paging.page(items, last.map(|entry| message_id(tenant, &entry.event))))
}
