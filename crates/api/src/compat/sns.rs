//! Subscribing as TABS's clients do, and the links in SNS's messages.

use super::{Account, draft, in_their_words, is_disabled};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Fields, Segments},
    ops::Creation,
};
use axum::{
    Json, Router,
    extract::State,
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use tallyhook_core::{Span, same_bytes, subscription::Status};
use tallyhook_dialects::{
    Handshake, MessageId, php_style,
    sns::{Identity, Link, subscription_arn},
};
use tallyhook_store::{Action, Key};

const LINK_LIFETIME: Span = Span::hours(48);

pub(super) fn routes(dialect: &'static str) -> Router<Shared> {
    let subscribe = get(async move |State(app), headers, uri| subscribe(app, dialect, headers, uri).await);
    let routes = Router::new().route("/webhook/subscribe", subscribe.clone()).route("/webhook/subscribe/", subscribe);
    let routes = in_their_words(
        routes,
        &[],
        |fault| json!({ "errorCode": fault.status.as_u16(), "errorDescription": fault.detail() }),
    );
    if dialect != "sns" {
        return routes;
    }
    routes
        .route("/confirm", get(async |State(app), query| xml(follow(app, Link::Confirm, query).await)))
        .route("/unsubscribe", get(async |State(app), query| xml(follow(app, Link::Unsubscribe, query).await)))
        .route("/{file}", get(certificate))
}

/// Whether `hash` is that of the other parameters and this key's secret. Clients differ on whether
/// `APIKEY` is one of the others.
fn hashed_with(key: &Key, query: &Fields) -> bool {
    let offered = query.text("hash").unwrap_or_default().to_ascii_lowercase();
    [&["hash"][..], &["hash", "APIKEY"]].into_iter().any(|left_out| {
        let others = query
            .0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
            .filter(|(name, _)| !left_out.contains(name));
        let sorted: BTreeMap<_, _> = others.chain([("APISECRET", key.secret.expose())]).collect();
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
    let account: Account = match query.text("APIKEY") {
        Some(id) => app.account(app.store.key(id).await?.filter(|key| hashed_with(key, &query)), dialect)?,
        None => app.bearer_account(&headers, dialect).await?,
    };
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
    let mut stored = app.create(account.tenant(), creation).await?;
    if stored.subscription.created_at < began && stored.state.status == Status::Unconfirmed {
        app.control(account.tenant(), &stored.subscription.id, Action::Ask).await?;
    }
    // Subscribing is all that these clients can do, so it must also bring a disabled one back.
    if is_disabled(&stored) {
        stored = app.control(account.tenant(), &stored.subscription.id, Action::Resume).await?.unwrap_or(stored);
    }
    Ok(Json(json!({ "id": stored.subscription.id, "status": stored.state.status })))
}

/// Returns the name of the XML document to answer with, and its result.
async fn follow(app: Shared, link: Link, query: Fields) -> Result<(&'static str, String)> {
    let invalid = || Fault::new(StatusCode::FORBIDDEN, "the token is not valid, or its subscription is gone");
    let token = query.text("Token").unwrap_or_default();
    let (id, issued) = Identity::claim_of(token).ok_or_else(invalid)?;
    let subscription = app.store.subscription(&id).await?.ok_or_else(invalid)?.subscription;
    let Handshake::Confirmation { farewell } =
        tallyhook_dialects::find(&subscription.spec.dialect)?.profile().handshake
    else {
        return Err(invalid());
    };
    if !app.identity().await?.made(link, &subscription, issued, token) {
        return Err(invalid());
    }
    if let Link::Unsubscribe = link {
        app.control(&subscription.tenant, &id, if farewell { Action::Unsubscribe } else { Action::Delete }).await?;
        return Ok(("UnsubscribeResponse", String::new()));
    }
    if app.store.now().await?.since(issued) > LINK_LIFETIME {
        return Err(Fault::new(StatusCode::FORBIDDEN, "the token is over two days old; subscribe again"));
    }
    app.control(&subscription.tenant, &id, Action::Confirm(issued)).await?;
    let arn = format!("<SubscriptionArn>{}</SubscriptionArn>", escaped(&subscription_arn(&subscription)));
    Ok(("ConfirmSubscriptionResponse", format!("<ConfirmSubscriptionResult>{arn}</ConfirmSubscriptionResult>")))
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn xml(outcome: Result<(&'static str, String)>) -> Response {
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
    let identity = app.identity().await?;
    if path.get("file") != identity.certificate_name {
        return Err(Fault::not_found("certificate"));
    }
    Ok(([(header::CONTENT_TYPE, "application/x-pem-file")], identity.certificate.clone()))
}
