use tokio_postgres::error::SqlState;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// There is no connection. A write may have been committed.
    #[error("PostgreSQL is unavailable: {0}")]
    Unavailable(String),
    /// It answers, and could not do this just now.
    #[error("PostgreSQL failed: {0}")]
    Failed(String),
    #[error("PostgreSQL has no connection to spare: {0}")]
    Crowded(String),
    #[error("PostgreSQL failed: {0}")]
    DiskFull(String),
    #[error(
        "PostgreSQL is behind: it lacks what it had confirmed. If it is a standby, lead TALLYHOOK_ARCHIVE_URL to the \
         primary. If that is lost for good, run `tallyhook archive accept-loss`"
    )]
    Behind,
    /// It will never take these values.
    #[error("PostgreSQL refused a row: {0}")]
    Refused(String),
    /// Trying again will not help until a setting is changed.
    #[error("{0}")]
    Unfit(String),
}

/// Which setting gave a server's address, so that an error can name it.
#[derive(Debug, Clone, Copy)]
pub enum Setting {
    Archive,
    Outbox,
}

impl Setting {
    fn url(self) -> &'static str {
        match self {
            Self::Archive => "TALLYHOOK_ARCHIVE_URL",
            Self::Outbox => "TALLYHOOK_OUTBOX_URL",
        }
    }

    pub(crate) fn ca_file(self) -> &'static str {
        match self {
            Self::Archive => "TALLYHOOK_ARCHIVE_CA_FILE",
            Self::Outbox => "TALLYHOOK_OUTBOX_CA_FILE",
        }
    }
}

impl Error {
    pub(crate) fn timeout() -> Self {
        Self::Unavailable("no answer in time".into())
    }
}

/// The SQLSTATE classes of data exceptions, broken constraints and exceeded limits.
const REFUSALS: [&str; 3] = ["22", "23", "54"];
/// Those of lost connections, and of a server that is starting or stopping.
const OUTAGES: [&str; 2] = ["08", "57P"];

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::of(error, Setting::Archive)
    }
}

impl Error {
    pub(crate) fn of(error: tokio_postgres::Error, setting: Setting) -> Self {
        let Some(answer) = error.as_db_error() else { return without_answer(&error, setting) };
        let url = setting.url();
        // Its detail is left out, since that may quote a payload.
        let code = answer.code();
        let message = answer.message().to_owned();
        let is_of = |classes: &[&str]| classes.iter().any(|class| code.code().starts_with(class));
        match *code {
            SqlState::INVALID_PASSWORD => Self::Unfit(format!("PostgreSQL refused the user name or password in {url}")),
            SqlState::INVALID_AUTHORIZATION_SPECIFICATION | SqlState::INVALID_CATALOG_NAME => {
                Self::Unfit(format!("PostgreSQL refused {url}: {message}"))
            }
            SqlState::INSUFFICIENT_PRIVILEGE if matches!(setting, Setting::Outbox) => {
                Self::Unfit(format!("PostgreSQL refused {url}: {message}"))
            }
            SqlState::INSUFFICIENT_PRIVILEGE | SqlState::RESERVED_NAME => Self::Unfit(format!(
                "PostgreSQL says: {message}. The user in TALLYHOOK_ARCHIVE_URL must own, or be able to create, a \
                 schema named for TALLYHOOK_NAMESPACE"
            )),
            SqlState::TOO_MANY_CONNECTIONS => Self::Crowded(message),
            // PgBouncer has no code of its own for this.
            SqlState::PROTOCOL_VIOLATION if message.contains("no more connections") => Self::Crowded(message),
            SqlState::DISK_FULL => Self::DiskFull(message),
            _ if is_of(&REFUSALS) => Self::Refused(message),
            _ if is_of(&OUTAGES) => Self::Unavailable(message),
            _ => Self::Failed(message),
        }
    }
}

fn without_answer(error: &tokio_postgres::Error, setting: Setting) -> Error {
    let cause = std::error::Error::source(error);
    let inner = cause.and_then(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref());
    match (inner.and_then(|inner| inner.downcast_ref::<rustls::Error>()), cause.map(ToString::to_string)) {
        (Some(tls), _) => Error::Unfit(format!(
            "TLS with PostgreSQL failed ({tls}). If a private authority signed its certificate, give that as {}",
            setting.ca_file()
        )),
        (None, Some(cause)) if cause.contains("password missing") => {
            Error::Unfit(format!("PostgreSQL asks for a password, and {} has none", setting.url()))
        }
        (None, cause) => Error::Unavailable(cause.unwrap_or_else(|| error.to_string())),
    }
}
