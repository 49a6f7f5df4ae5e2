//! Why an operation was refused. Each API words it in its own shape.

use std::sync::LazyLock;
use tallyhook_core::{
    Invalid,
    event::{Cause, Rejection},
    health::Part,
    token::Role,
};

pub type Result<T, E = Error> = std::result::Result<T, E>;

const REDIS_CODE: &str = "redis_unavailable";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Unauthorized,
    Forbidden,
    /// Only the admin may do it.
    NeedsAdmin,
    NotFound,
    Conflict,
    /// The feed has a hole, and `oldest` is the first number after it.
    Hole {
        oldest: u64,
        reason: &'static str,
    },
    Invalid,
    TooLarge,
    /// It will work again after a wait.
    Throttled,
    Unavailable,
    Internal,
}

#[derive(Debug, Clone)]
pub struct Error {
    pub kind: Kind,
    pub field: Option<String>,
    pub cause: String,
    /// For programs, where its kind says too little. A code never changes.
    pub code: Option<&'static str>,
}

impl Error {
    pub(crate) fn new(kind: Kind, cause: impl Into<String>) -> Self {
        Self { kind, field: None, cause: cause.into(), code: None }
    }

    pub(crate) fn invalid(field: &str, cause: impl Into<String>) -> Self {
        Invalid::new(field, cause).into()
    }

    pub(crate) fn not_found(what: &str) -> Self {
        Self::new(Kind::NotFound, format!("there is no such {what}"))
    }

    pub(crate) fn conflict(cause: impl Into<String>) -> Self {
        Self::new(Kind::Conflict, cause)
    }

    pub(crate) fn beyond_role(role: Role) -> Self {
        Self::new(Kind::Forbidden, format!("a token with the role `{}` may not do this", role.name()))
    }

    pub(crate) fn on(self, field: &str) -> Self {
        Self { field: Some(field.into()), ..self }
    }

    pub(crate) fn coded(self, code: &'static str) -> Self {
        Self { code: Some(code), ..self }
    }

    pub(crate) fn intake_is_behind(cause: &str) -> Self {
        log_cause(&RABBITMQ, &cause);
        Self::new(Kind::Unavailable, cause)
    }

    pub fn redis_unavailable() -> Self {
        Self::new(Kind::Unavailable, "Redis is unavailable; try again").coded(REDIS_CODE)
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::new(Kind::Invalid, invalid.cause).on(&invalid.field)
    }
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        let kind = if rejection.cause == Cause::TooLarge { Kind::TooLarge } else { Kind::Invalid };
        Self { kind, ..Invalid::from(rejection).into() }
    }
}

// A part repeats a cause only once a minute.
static REDIS: LazyLock<Part> = LazyLock::new(|| Part::new("requests"));
static ARCHIVE: LazyLock<Part> = LazyLock::new(|| Part::new("requests"));
static RABBITMQ: LazyLock<Part> = LazyLock::new(|| Part::new("requests"));

fn log_cause(part: &Part, error: &impl std::fmt::Display) {
    part.warn(format!("a request failed: {error}"));
}

/// Callers may be customers, so addresses and key names stay in the log.
impl From<tallyhook_store::Error> for Error {
    fn from(error: tallyhook_store::Error) -> Self {
        use tallyhook_store::{Account, Error::*};
        if !matches!(error, OverShare(_)) {
            log_cause(&REDIS, &error);
        }
        match error {
            Unreadable(_) => Self::new(Kind::Internal, "a record in Redis cannot be read"),
            OverShare(account) => {
                let (kind, advice) = match account {
                    Account::Settings => (Kind::Invalid, "delete some, or make them smaller"),
                    Account::Items | Account::Ids => (Kind::Throttled, "try again once some have expired"),
                };
                Self::new(kind, format!("is at its share of memory for {account}; {advice}"))
                    .on("tenant")
                    .coded("over_share")
            }
            Full => Self::new(Kind::Unavailable, "Redis is out of memory; try again later").coded(REDIS_CODE),
            Lost => Self::new(Kind::Unavailable, "Redis has lost its data; the operator must act").coded(REDIS_CODE),
            Recovering => Self::new(Kind::Unavailable, "Redis is being recovered; try again").coded(REDIS_CODE),
            Unavailable(_) | Unfit(_) => Self::redis_unavailable(),
        }
    }
}

impl From<tallyhook_history::Error> for Error {
    fn from(error: tallyhook_history::Error) -> Self {
        if let tallyhook_history::Error::Store(error) = error {
            return error.into();
        }
        log_cause(&ARCHIVE, &error);
        Self::new(Kind::Unavailable, "the archive is unavailable; try again").coded("archive_unavailable")
    }
}

impl From<tallyhook_broker::Error> for Error {
    fn from(error: tallyhook_broker::Error) -> Self {
        log_cause(&RABBITMQ, &error);
        let cause = match error {
            tallyhook_broker::Error::Unavailable(_) => "RabbitMQ is unavailable".into(),
            other => other.to_string(),
        };
        Self::new(Kind::Unavailable, format!("{cause}; try again, with the same id")).coded("rabbitmq_unavailable")
    }
}
