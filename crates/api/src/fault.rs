//! Why a request was refused. Each API words it in its own shape; this file has the native one.

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use tallyhook_core::{Invalid, event::Rejection};
use tallyhook_ops::{Error, Kind};

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub status: StatusCode,
    pub field: Option<String>,
    pub cause: String,
    /// For a hole in the feed: the first number after it, and why it is there.
    pub hole: Option<(u64, &'static str)>,
    /// Only the admin may do it, which each API says in its own way.
    pub needs_admin: bool,
    /// In place of the one that goes with its status.
    pub code: Option<&'static str>,
}

impl Fault {
    pub fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self { status, field: None, cause: cause.into(), hole: None, needs_admin: false, code: None }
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

    fn code(&self) -> &'static str {
        self.code.unwrap_or(match self.status {
            StatusCode::UNAUTHORIZED if self.needs_admin => "admin_required",
            StatusCode::UNAUTHORIZED => "unauthorized",
            StatusCode::FORBIDDEN => "forbidden",
            StatusCode::NOT_FOUND => "not_found",
            StatusCode::METHOD_NOT_ALLOWED => "method_not_allowed",
            StatusCode::REQUEST_TIMEOUT => "request_timeout",
            StatusCode::CONFLICT => "conflict",
            StatusCode::GONE => "feed_hole",
            StatusCode::PAYLOAD_TOO_LARGE => "payload_too_large",
            StatusCode::TOO_MANY_REQUESTS => "rate_limited",
            StatusCode::SERVICE_UNAVAILABLE => "unavailable",
            status if status.is_client_error() => "invalid",
            _ => "internal",
        })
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

impl From<Error> for Fault {
    fn from(Error { kind, field, cause, code }: Error) -> Self {
        let status = match kind {
            Kind::Unauthorized | Kind::NeedsAdmin => StatusCode::UNAUTHORIZED,
            Kind::Forbidden => StatusCode::FORBIDDEN,
            Kind::NotFound => StatusCode::NOT_FOUND,
            Kind::Conflict => StatusCode::CONFLICT,
            Kind::Hole { .. } => StatusCode::GONE,
            Kind::Invalid => StatusCode::UNPROCESSABLE_ENTITY,
            Kind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Kind::Throttled => StatusCode::TOO_MANY_REQUESTS,
            Kind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Kind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let hole = if let Kind::Hole { oldest, reason } = kind { Some((oldest, reason)) } else { None };
        Self { status, field, cause, hole, code, needs_admin: kind == Kind::NeedsAdmin }
    }
}

impl From<Invalid> for Fault {
    fn from(invalid: Invalid) -> Self {
        Error::from(invalid).into()
    }
}

impl From<Rejection> for Fault {
    fn from(rejection: Rejection) -> Self {
        Error::from(rejection).into()
    }
}

/// An error, as `application/problem+json`.
#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Problem {
    title: &'static str,
    status: u16,
    /// For programs, such as `invalid` or `rate_limited`. A code keeps its meaning, and more may be added.
    code: &'static str,
    /// What is wrong, and with which field.
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// With 410: the first number after the hole. Go on from there.
    #[serde(skip_serializing_if = "Option::is_none")]
    oldest: Option<u64>,
    /// With 410: `expired`, `damaged`, `redis_lost`, `archive_lost` or `imported`.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
}

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        let problem = Problem {
            title: self.status.canonical_reason().unwrap_or_default(),
            status: self.status.as_u16(),
            code: self.code(),
            detail: self.detail(),
            field: self.field.clone(),
            oldest: self.hole.map(|(oldest, _)| oldest),
            reason: self.hole.map(|(_, reason)| reason),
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
