//! ShipStream's JSON-RPC API for webhooks.

use super::{Account, Names, VendorBody, basic, draft, flag, in_their_words, is_disabled, renamed};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::Body,
    routes::Routes,
};
use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::post,
};
use serde_json::{Value, json};
use tallyhook_core::{Secret, draft::Draft, headers};
use tallyhook_ops::{Creation, Visible};

const DIALECT: &str = "shipstream";
const FIELDS: [&str; 7] = ["url", "topics", "is_active", "extra_headers", "secret_key", "merchant_id", "merchant_code"];
const NAMES: Names = &[("headers", "extra_headers"), ("secret", "secret_key")];

/// JSON-RPC's own codes.
const NOT_JSON: i32 = -32700;
const NOT_A_REQUEST: i32 = -32600;
const NO_SUCH_METHOD: i32 = -32601;
/// ShipStream's documented codes, which go on the wire as -32000 minus the code.
const INTERNAL: i32 = 1;
const DENIED: i32 = 2;
const UNKNOWN_CALL: i32 = 3;
const SESSION_EXPIRED: i32 = 5;
const MISSING_PARAMETER: i32 = 6;
const STATUS_NOT_CHANGED: i32 = 100;
const INVALID_DATA: i32 = 101;
const CREATE_FAILED: i32 = 102;
const NO_SUCH_WEBHOOK: i32 = 103;
const DELETE_FAILED: i32 = 104;
const NOT_DELETED: i32 = 105;
const NOT_CREATED: i32 = 106;

struct Error(i32, String);

type Answer = Result<Value, Error>;

fn coded(code: i32) -> impl Fn(Fault) -> Error {
    move |fault| Error(code, renamed(fault, NAMES).detail())
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        coded(if fault.status == StatusCode::UNAUTHORIZED { DENIED } else { INTERNAL })(fault)
    }
}

impl From<tallyhook_ops::Error> for Error {
    fn from(error: tallyhook_ops::Error) -> Self {
        Fault::from(error).into()
    }
}

pub(super) fn routes() -> Routes {
    let routes = Routes::default().route("/api/jsonrpc", post(endpoint)).route("/api/jsonrpc/", post(endpoint));
    in_their_words(routes, NAMES, |fault| reply(&Value::Null, Err(Error(NOT_A_REQUEST, fault.detail()))))
}

/// ShipStream's set-up tool drops the last part of the base URL that it is given.
pub(super) fn set_up_routes() -> Routes {
    let paths = ["/compat/api/jsonrpc", "/compat/api/jsonrpc/", "/api/jsonrpc", "/api/jsonrpc/"];
    paths.into_iter().fold(Routes::default(), |routes, path| routes.route(path, post(endpoint)))
}

fn reply(request: &Value, answer: Answer) -> Value {
    let version = Some(&request["jsonrpc"]).filter(|given| given.is_number()).cloned().unwrap_or(json!("2.0"));
    let (result, error) = match answer {
        Ok(result) => (result, Value::Null),
        Err(Error(code, message)) => {
            (Value::Null, json!({ "code": if code > 0 { -32000 - code } else { code }, "message": message }))
        }
    };
    json!({ "jsonrpc": version, "id": request["id"], "error": error, "result": result })
}

async fn endpoint(State(app): State<Shared>, headers: HeaderMap, body: Result<Body>) -> Json<Value> {
    let request = body.map_err(coded(NOT_A_REQUEST)).and_then(|Body(text)| match text.trim() {
        "" => Err(Error(NOT_A_REQUEST, "the request is empty".into())),
        text => serde_json::from_str(text).map_err(|why| Error(NOT_JSON, format!("the request is not JSON: {why}"))),
    });
    Json(match request {
        Ok(request) => reply(&request, dispatch(&app, &headers, &request).await),
        Err(error) => reply(&Value::Null, Err(error)),
    })
}

fn required<'a>(value: &'a Value, name: &str) -> Result<&'a Value, Error> {
    Some(value).filter(|value| !value.is_null()).ok_or_else(|| Error(MISSING_PARAMETER, format!("{name} is required")))
}

/// Text, or a number as text.
fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// PHP's clients spell "nothing" in several ways.
fn is_given(value: &Value) -> bool {
    !value.is_null() && *value != json!([]) && *value != json!({})
}

async fn dispatch(app: &Shared, headers: &HeaderMap, request: &Value) -> Answer {
    let parameters = &request["params"];
    match request["method"].as_str() {
        Some("login") => {
            let id = text(required(&parameters[0], "the key's id")?);
            let secret = text(required(&parameters[1], "the key's secret")?);
            Ok(app.ops.begin_key_session(&id, &secret).await?.into())
        }
        Some("endSession") => Ok(app.ops.end_key_session(&text(&parameters[0])).await.map(|()| true.into())?),
        Some("call") => {
            let method = text(required(&parameters[1], "the method to call")?);
            let arguments = parameters[2].as_array().cloned().unwrap_or_else(|| vec![parameters[2].clone()]);
            call(&account(app, headers, &parameters[0]).await?, &method, &arguments.into()).await
        }
        Some(_) => Err(Error(NO_SUCH_METHOD, "the method must be login, call or endSession".into())),
        None => Err(Error(NOT_A_REQUEST, "the request must be one object with a method".into())),
    }
}

async fn account(app: &Shared, headers: &HeaderMap, session: &Value) -> Result<Account, Error> {
    let expired = || Error(SESSION_EXPIRED, "the session has expired; log in again".into());
    let key = if !session.is_null() && session != "" {
        app.ops.key_by_session(&text(session)).await?.ok_or_else(expired)?
    } else if let Some((id, secret)) = basic(headers) {
        app.ops.key_by_id(&id, |own| own.matches(&secret)).await?
    } else {
        app.bearer_key(headers).await?
    };
    Ok(Account::new(&key, DIALECT)?)
}

async fn call(account: &Account, method: &str, arguments: &Value) -> Answer {
    match method {
        "webhook.list" if arguments.as_array().is_some_and(|all| all.iter().any(is_given)) => {
            return Err(Error(INVALID_DATA, "webhook.list takes no arguments".into()));
        }
        "webhook.list" => return Ok(account.views(&account.all().await?, view).await?.into()),
        "webhook.create" => create(account, required(&arguments[0], "the webhook's data")?).await.map_err(|fault| {
            coded(match (fault.status, fault.field.as_deref()) {
                (status, _) if status.is_server_error() => CREATE_FAILED,
                (_, Some("tenant") | None) => NOT_CREATED,
                _ => INVALID_DATA,
            })(fault)
        })?,
        "webhook.update_status" => {
            let first = required(&arguments[0], "the topic")?;
            let (choice, status) = if first.is_object() {
                (first.clone(), &first["status"])
            } else {
                (json!({ "topic": first }), &arguments[1])
            };
            update_status(account, &choice, required(status, "the status")?)
                .await
                .map_err(coded(STATUS_NOT_CHANGED))?;
        }
        "webhook.delete" => {
            account.delete(&text(required(&arguments[0], "the webhook's id")?)).await.map_err(|fault| {
                coded(match fault.status {
                    StatusCode::NOT_FOUND => NO_SUCH_WEBHOOK,
                    StatusCode::SERVICE_UNAVAILABLE => NOT_DELETED,
                    _ => DELETE_FAILED,
                })(fault)
            })?
        }
        _ => {
            return Err(Error(
                UNKNOWN_CALL,
                "the call must be webhook.list, .create, .update_status or .delete".into(),
            ));
        }
    }
    Ok(true.into())
}

fn view(webhook: &Visible, secret: &Secret) -> Value {
    let tallyhook_core::Subscription { spec, notes, .. } = &webhook.subscription;
    json!({
        "webhook_id": webhook.sid,
        "increment_id": webhook.state.last,
        "is_active": u8::from(!is_disabled(webhook)),
        "topics": spec.topics.join(","),
        "url": spec.url,
        "extra_headers": notes.get("extra_headers").cloned().unwrap_or_else(|| headers::to_lines(&spec.headers)),
        "secret_key": secret,
    })
}

async fn create(account: &Account, data: &Value) -> Result<()> {
    let given =
        VendorBody(data.as_object().cloned().ok_or_else(|| Fault::invalid("webhookData", "must be an object"))?);
    let given = given.only(&FIELDS, &["webhook_id", "increment_id"])?;
    let options =
        ["merchant_id", "merchant_code"].into_iter().filter_map(|name| Some((name.into(), given.get(name)?.clone())));
    given.require(&["url", "topics"])?;
    let lines = given.text("extra_headers")?.unwrap_or_default();
    let draft = Draft {
        secret: given.text("secret_key")?.filter(|secret| !secret.is_empty()).map(Secret::new),
        options: Some(Some(options.collect())),
        headers: Some(Some(headers::from_lines(&lines, "extra_headers")?)),
        ..draft(DIALECT, given.text("url")?, given.list("topics")?)
    };
    if lines.len() > 2 * tallyhook_core::limits::HEADER_BYTES {
        return Err(Fault::invalid("extra_headers", "is too long"));
    }
    let notes = [("extra_headers".into(), lines)].into();
    let disabled = given.flag("is_active")? == Some(false);
    account.create(Creation { draft, notes, disabled, ..Creation::default() }).await.map(drop)
}

/// `choice` may narrow it to a `topic` or a `webhook_id`.
async fn update_status(account: &Account, choice: &Value, status: &Value) -> Result<()> {
    VendorBody(choice.as_object().cloned().unwrap_or_default()).only(&["status", "topic", "webhook_id"], &[])?;
    let active = flag(status, "status")?;
    let mut chosen = match &choice["webhook_id"] {
        Value::Null => account.all().await?,
        id => vec![account.one(&text(id)).await?],
    };
    if !choice["topic"].is_null() {
        chosen.retain(|webhook| webhook.subscription.spec.topics.contains(&text(&choice["topic"])));
        if chosen.is_empty() {
            return Err(Fault::not_found("webhook for that topic"));
        }
    }
    for webhook in &chosen {
        account.set_active(webhook, active).await?;
    }
    Ok(())
}
