//! Courier Invoice's `webhooks` resource.

use super::{Account, NoQuery, VendorBody, basic, draft, in_their_words, is_disabled, record_query::RecordQuery};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Fields, Segments, header_text},
    routes::Routes,
};
use axum::{Json, extract::FromRequestParts, http::request::Parts, routing::get};
use serde_json::{Value, json};
use tallyhook_core::{Secret, Timestamp, draft::Draft, same_bytes};
use tallyhook_dialects::signing;
use tallyhook_ops::{Creation, Visible};

const DIALECT: &str = "courierinvoice";
const COLUMNS: [&str; 5] = ["webhook_index", "Protocol", "Listener", "Events", "Deleted"];
/// In one request.
const MOST_RECORDS: usize = 100;
const TOLERANCE_SECONDS: u64 = 300;

pub(super) fn routes() -> Routes {
    let routes = Routes::default()
        .route("/v2/records/webhooks", get(list).post(create))
        .route("/v2/records/webhooks/", get(list).post(create))
        .route("/v2/records/webhooks/{id}", get(read).put(update).delete(delete));
    in_their_words(
        routes,
        &[("topics", "Events"), ("url", "Listener")],
        |fault| json!({ "message": fault.detail(), "details": fault.field.iter().map(|field| (field, &*fault.cause)).collect::<Value>() }),
    )
}

struct Caller {
    account: Account,
    /// The account number, which also goes into the webhooks' tokens.
    number: Option<String>,
}

impl FromRequestParts<Shared> for Caller {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let Some((number, key_id)) = basic(&parts.headers) else {
            let key = app.bearer_key(&parts.headers).await?;
            return Ok(Self { account: Account::of_request(parts, key, DIALECT)?, number: None });
        };
        let header = |name| {
            header_text(&parts.headers, name).ok_or_else(|| Fault::unauthorized("X-CI-TIME and X-CI-AUTH are required"))
        };
        let time = header("x-ci-time")?;
        let token = header("x-ci-auth")?.to_ascii_lowercase();
        if !time.parse().is_ok_and(|time| Timestamp::now().seconds().abs_diff(time) <= TOLERANCE_SECONDS) {
            return Err(Fault::unauthorized("X-CI-TIME must be Unix seconds, within five minutes of now"));
        }
        // Nesting has taken the base URL off the path.
        let target = parts.uri.path_and_query().map_or("", |target| target.as_str());
        let signed_it = |secret: &Secret| {
            same_bytes(signing::Key::sha256(secret.expose()).hex(&[target, time]).as_bytes(), token.as_bytes())
        };
        let key = app.ops.key_by_id(&key_id, signed_it).await?;
        Ok(Self { account: Account::of_request(parts, key, DIALECT)?, number: Some(number) })
    }
}

fn view(webhook: &Visible) -> Value {
    let spec = &webhook.subscription.spec;
    let (protocol, listener) = spec.url.split_once("://").unwrap_or_default();
    json!({
        "webhook_index": webhook.sid,
        "Protocol": protocol,
        "Listener": listener,
        "Events": spec.topics.join(","),
        "Deleted": u8::from(is_disabled(webhook)),
    })
}

fn read_draft(given: &VendorBody, old_url: &str) -> Result<Draft> {
    let (protocol, listener) = old_url.split_once("://").unwrap_or_default();
    let protocol = given.text("Protocol")?.unwrap_or(protocol.into());
    let listener = given.text("Listener")?.unwrap_or(listener.into());
    if !["http", "https"].contains(&protocol.to_ascii_lowercase().as_str()) {
        return Err(Fault::invalid("Protocol", "must be http or https"));
    }
    if listener.split(['/', '?']).next().is_some_and(|host| host.is_empty() || host.ends_with(':')) {
        return Err(Fault::invalid("Listener", "must be a host and path, like example.com/hooks"));
    }
    Ok(draft(DIALECT, Some(format!("{protocol}://{listener}")), given.list("Events")?))
}

/// The records in a body, and whether they came as a list.
fn records(body: &Body) -> Result<(Vec<VendorBody>, bool)> {
    let is_list = body.0.trim_start().starts_with('[');
    let not_records = |_| Fault::invalid("body", "must be a JSON object, or a list of them");
    let all: Vec<_> = match is_list {
        true => serde_json::from_str::<Vec<_>>(&body.0).map_err(not_records)?.into_iter().map(VendorBody).collect(),
        false => vec![VendorBody::read_any(body)?],
    };
    check_count("body", all.len())?;
    Ok((all.into_iter().map(|given| given.only(&COLUMNS[1..], &COLUMNS)).collect::<Result<_>>()?, is_list))
}

fn check_count(field: &str, count: usize) -> Result<()> {
    if (1..=MOST_RECORDS).contains(&count) {
        Ok(())
    } else {
        Err(Fault::invalid(field, format!("must have 1 to {MOST_RECORDS} records")))
    }
}

/// A request for several records is answered with a list.
fn one_or_all(mut values: Vec<Value>, is_list: bool) -> Json<Value> {
    Json(if is_list { values.into() } else { values.pop().unwrap_or_default() })
}

impl Account {
    /// Those that a path like `/1,2` names. All must exist before any is touched.
    async fn named(&self, path: &Segments) -> Result<Vec<Visible>> {
        let numbers = path.get("id").split(',');
        let mut all = Vec::new();
        check_count("id", numbers.clone().count())?;
        for number in numbers {
            all.push(self.one(number).await?);
        }
        Ok(all)
    }
}

async fn list(caller: Caller, fields: Fields) -> Result<Json<Value>> {
    RecordQuery { fields: &fields, columns: &COLUMNS }
        .list(caller.account.all().await?.iter().map(view).collect())
        .map(Json)
}

async fn read(caller: Caller, path: Segments, fields: Fields) -> Result<Json<Value>> {
    fields.only(&["include", "exclude"])?;
    let query = RecordQuery { fields: &fields, columns: &COLUMNS };
    let all = caller.account.named(&path).await?;
    Ok(one_or_all(all.iter().map(|webhook| query.shape(view(webhook))).collect::<Result<_>>()?, all.len() > 1))
}

async fn create_one(Caller { account, number }: &Caller, given: &VendorBody) -> Result<Visible> {
    given.require(&["Protocol", "Listener", "Events"])?;
    let options = number.iter().map(|number| ("account".to_owned(), number.as_str().into())).collect();
    let draft = Draft { options: Some(Some(options)), ..read_draft(given, "")? };
    let disabled = given.flag("Deleted")? == Some(true);
    let creation = Creation { draft, disabled, signs_with_key: true, ..Creation::default() };
    account.create(creation).await
}

/// A list is created whole, or not at all.
async fn create(caller: Caller, _: NoQuery, body: Body) -> Result<Json<Value>> {
    let (all, is_list) = records(&body)?;
    let mut made = Vec::<Visible>::new();
    for given in &all {
        match create_one(&caller, given).await {
            Ok(webhook) => made.push(webhook),
            Err(fault) => {
                for webhook in made {
                    caller.account.delete(&webhook.sid.to_string()).await?;
                }
                return Err(fault);
            }
        }
    }
    caller
        .account
        .access
        .announce_webhook_changes(
            "POST",
            made.iter().zip(all).map(|(webhook, given)| (view(webhook), given.0.into())).collect(),
        )
        .await;
    Ok(one_or_all(made.iter().map(|webhook| webhook.sid.into()).collect(), is_list))
}

/// Answers, like `delete`, with the number of records affected for each id. It stops at the first that is refused.
async fn update(Caller { account, .. }: Caller, _: NoQuery, path: Segments, body: Body) -> Result<Json<Value>> {
    let named = account.named(&path).await?;
    let (all, is_list) = records(&body)?;
    if is_list && all.len() != named.len() {
        return Err(Fault::invalid("body", "must have one record for each id in the path"));
    }
    let read = |(webhook, given): (_, &VendorBody)| {
        let Visible { subscription, .. }: &Visible = webhook;
        Ok((webhook, read_draft(given, &subscription.spec.url)?, given.flag("Deleted")?, Value::from(given.0.clone())))
    };
    let changes = named.iter().zip(all.iter().cycle()).map(read).collect::<Result<Vec<_>>>()?;
    let mut done = Vec::new();
    let outcome = async {
        for (webhook, draft, deleted, received) in changes {
            account.change(webhook, draft).await?;
            if let Some(deleted) = deleted.filter(|deleted| *deleted != is_disabled(webhook)) {
                account.set_active(webhook, !deleted).await?;
            }
            done.push((view(webhook), received));
        }
        Ok(one_or_all(vec![1.into(); named.len()], is_list || named.len() > 1))
    };
    let outcome = outcome.await;
    account.access.announce_webhook_changes("PUT", done).await;
    outcome
}

async fn delete(Caller { account, .. }: Caller, _: NoQuery, path: Segments) -> Result<Json<Value>> {
    let named = account.named(&path).await?;
    let mut counts = Vec::new();
    for webhook in &named {
        account.delete(&webhook.sid.to_string()).await?;
        account
            .access
            .announce_webhook_changes("DELETE", vec![(view(webhook), json!({ "webhook_index": webhook.sid }))])
            .await;
        counts.push(1.into());
    }
    Ok(one_or_all(counts, named.len() > 1))
}
