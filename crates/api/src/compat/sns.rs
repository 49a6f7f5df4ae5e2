//! Subscribing as TABS's clients do, and the links in SNS's messages.

use super::{Account, draft, in_their_words, is_disabled};
use crate::{
    Shared,
    fault::Result,
    input::{Fields, Segments},
    routes::Routes,
};
use axum::{
    Json,
    extract::State,
    http::{HeaderMap, Uri, header},
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use tallyhook_core::{Secret, same_bytes, subscription::Status};
use tallyhook_dialects::{MessageId, php_style};
use tallyhook_ops::{Action, Creation};

pub(super) fn routes(dialect: &'static str) -> Routes {
    let subscribe = get(async move |State(app), headers, uri| subscribe(app, dialect, headers, uri).await);
    let routes =
        Routes::default().route("/webhook/subscribe", subscribe.clone()).route("/webhook/subscribe/", subscribe);
    let routes = in_their_words(
        routes,
        &[],
        |fault| json!({ "errorCode": fault.status.as_u16(), "errorDescription": fault.detail() }),
    );
    if dialect != "sns" {
        return routes;
    }
    routes
        .route("/confirm", get(async |State(app), query| xml(confirm(app, query).await)))
        .route("/unsubscribe", get(async |State(app), query| xml(unsubscribe(app, query).await)))
        .route("/{file}", get(certificate))
}

/// Whether `hash` is that of the other parameters and a key's secret. Clients differ on whether
/// `APIKEY` is one of the others.
fn hashed_with(secret: &Secret, query: &Fields) -> bool {
    let offered = query.text("hash").unwrap_or_default().to_ascii_lowercase();
    [&["hash"][..], &["hash", "APIKEY"]].into_iter().any(|left_out| {
        let others = query
            .0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
            .filter(|(name, _)| !left_out.contains(name));
        let sorted: BTreeMap<_, _> = others.chain([("APISECRET", secret.expose())]).collect();
        same_bytes(hex::encode(Sha256::digest(php_style(&json!(sorted).to_string()))).as_bytes(), offered.as_bytes())
    })
}

/// A URL that was not percent-encoded is cut at its own `&`, which could lose a secret in its query.
fn endpoint_url(raw_query: &str, query: &Fields) -> Option<String> {
    let mut pieces = raw_query.split('&').skip_while(|piece| !piece.starts_with("url="));
    let Some(unencoded) = pieces.next()?.strip_prefix("url=").filter(|url| url.contains('?') && url.contains("://"))
    else {
        return query.text("url").map(str::to_owned);
    };
    let its_own = pieces.filter(|piece| !piece.starts_with("APIKEY=") && !piece.starts_with("hash="));
    Some([unencoded].into_iter().chain(its_own).collect::<Vec<_>>().join("&"))
}

async fn subscribe(app: Shared, dialect: &'static str, headers: HeaderMap, uri: Uri) -> Result<Json<Value>> {
    let raw_query = uri.query().unwrap_or_default();
    let query = Fields::parse(raw_query);
    let key = match query.text("APIKEY") {
        Some(id) => app.ops.key_by_id(id, |secret| hashed_with(secret, &query)).await?,
        None => app.bearer_key(&headers).await?,
    };
    let account = Account::new(&key, dialect)?;
    // The others are part of a URL that was not percent-encoded.
    if endpoint_url(raw_query, &query).as_deref() == query.text("url") {
        query.only(&["url", "APIKEY", "hash"])?;
    }
    let creation = Creation {
        draft: draft(dialect, endpoint_url(raw_query, &query), None),
        or_existing: true,
        ..Creation::default()
    };
    let began = tallyhook_core::Timestamp::now();
    let mut webhook = account.create(creation).await?;
    if webhook.subscription.created_at < began && webhook.state.status == Status::Unconfirmed {
        account.access.control(&webhook.subscription.id, Action::Ask).await?;
    }
    // Subscribing is all that these clients can do, so it must also bring a disabled one back.
    if is_disabled(&webhook) {
        webhook = account.set_active(&webhook, true).await?;
    }
    Ok(Json(json!({ "id": webhook.subscription.id, "status": webhook.state.status })))
}

/// The name of the XML document to answer with, and its result.
type Document = (&'static str, String);

async fn confirm(app: Shared, query: Fields) -> Result<Document> {
    let arn = app.ops.confirm_by_link(query.text("Token").unwrap_or_default()).await?;
    let arn = format!("<SubscriptionArn>{}</SubscriptionArn>", escaped(&arn));
    Ok(("ConfirmSubscriptionResponse", format!("<ConfirmSubscriptionResult>{arn}</ConfirmSubscriptionResult>")))
}

async fn unsubscribe(app: Shared, query: Fields) -> Result<Document> {
    app.ops.unsubscribe_by_link(query.text("Token").unwrap_or_default()).await?;
    Ok(("UnsubscribeResponse", String::new()))
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn xml(outcome: Result<Document>) -> Response {
    let request = format!("<RequestId>{}</RequestId>", MessageId::random().uuid());
    let document = |name: &str, content: String| {
        let text = format!("<{name} xmlns=\"http://sns.amazonaws.com/doc/2010-03-31/\">{content}</{name}>\n");
        ([(header::CONTENT_TYPE, "text/xml")], text)
    };
    match outcome {
        Ok((name, result)) => {
            document(name, format!("{result}<ResponseMetadata>{request}</ResponseMetadata>")).into_response()
        }
        Err(fault) => {
            let (side, code) = if fault.status.is_server_error() {
                ("Receiver", "InternalError")
            } else {
                ("Sender", "InvalidParameter")
            };
            let error =
                format!("<Type>{side}</Type><Code>{code}</Code><Message>{}</Message>", escaped(&fault.detail()));
            fault.dress(document("ErrorResponse", format!("<Error>{error}</Error>{request}")))
        }
    }
}

async fn certificate(State(app): State<Shared>, path: Segments) -> Result<impl IntoResponse> {
    Ok(([(header::CONTENT_TYPE, "application/x-pem-file")], app.ops.certificate(path.get("file")).await?))
}
