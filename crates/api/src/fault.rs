//! Why an operation was refused. Each API words it in its own shape; this file has the native one.

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use tallyhook_core::{
    Invalid,
    event::{Cause, Rejection},
};

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub status: StatusCode,
    pub field: Option<String>,
    pub cause: String,
    /// For a hole in the feed: the first number after it.
    pub oldest: Option<u64>,
}

impl Fault {
    pub fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self { status, field: None, cause: cause.into(), oldest: None }
    }

    pub fn invalid(field: &str, cause: impl Into<String>) -> Self {
        Invalid::new(field, cause).into()
    }

    pub fn unauthorized(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, cause)
    }

    pub fn forbidden(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, cause)
    }

    pub fn not_found(what: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no such {what}"))
    }

    pub fn conflict(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, cause)
    }

    pub fn on(self, field: &str) -> Self {
        Self { field: Some(field.into()), ..self }
    }

    /// The field and the cause as one phrase.
    pub fn detail(&self) -> String {
        match &self.field {
            Some(field) => format!("{field}: {}", self.cause),
            None => self.cause.clone(),
        }
    }

    /// Gives a response this fault's status, and the headers that go with it.
    pub fn dress(&self, body: impl IntoResponse) -> Response {
        let mut response = (self.status, body).into_response();
        if matches!(self.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

impl From<Invalid> for Fault {
    fn from(invalid: Invalid) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, invalid.cause).on(&invalid.field)
    }
}

impl From<Rejection> for Fault {
    fn from(rejection: Rejection) -> Self {
        let too_large = rejection.cause == Cause::TooLarge;
        let fault = Self::from(Invalid::from(rejection));
        Self { status: if too_large { StatusCode::PAYLOAD_TOO_LARGE } else { fault.status }, ..fault }
    }
}

/// Callers may be customers, so addresses and key names stay in the log.
impl From<tallyhook_store::Error> for Fault {
    fn from(error: tallyhook_store::Error) -> Self {
        use tallyhook_store::Error::*;
        tracing::debug!(%error, "a request failed");
        match error {
            Unreadable(_) => Self::new(StatusCode::INTERNAL_SERVER_ERROR, "a record in Redis cannot be read"),
            Full => Self::new(StatusCode::SERVICE_UNAVAILABLE, "Redis is out of memory; try again later"),
            Lost => Self::new(StatusCode::SERVICE_UNAVAILABLE, "Redis has lost its data; the operator must act"),
            Unavailable(_) | Unfit(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, "Redis is unavailable; try again"),
        }
    }
}

impl From<tallyhook_history::Error> for Fault {
    fn from(error: tallyhook_history::Error) -> Self {
        if let tallyhook_history::Error::Store(error) = error {
            return error.into();
        }
        tracing::debug!(%error, "a request failed");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the archive is unavailable; try again")
    }
}

impl From<tallyhook_broker::Error> for Fault {
    fn from(error: tallyhook_broker::Error) -> Self {
        let cause = match error {
            tallyhook_broker::Error::Unavailable(_) => "RabbitMQ is unavailable".into(),
            other => other.to_string(),
        };
        Self::new(StatusCode::SERVICE_UNAVAILABLE, format!("{cause}; try again, with the same id"))
    }
}

/// An error, as `application/problem+json`.
#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Problem {
    title: &'static str,
    status: u16,
    /// What is wrong, and with which field.
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// With 410: the first number after the hole. Go on from there.
    #[serde(skip_serializing_if = "Option::is_none")]
    oldest: Option<u64>,
}

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        let problem = Problem {
            title: self.status.canonical_reason().unwrap_or_default(),
            status: self.status.as_u16(),
            detail: self.detail(),
            field: self.field.clone(),
            oldest: self.oldest,
        };
        let mut response = self.dress(([(header::CONTENT_TYPE, "application/problem+json")], axum::Json(problem)));
        // For routes that word their errors in another shape.
        response.extensions_mut().insert(self.clone());
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
