#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The call may have run.
    #[error("Redis is unavailable: {0}")]
    Unavailable(String),
    #[error("Redis is out of memory; raise `maxmemory`, or wait for deliveries to drain")]
    Full,
    #[error(
        "Redis has lost Tallyhook's data, so nothing is taken in and events wait in RabbitMQ. Restore Redis \
         from its backup, or see \"Redis lost its data\" in docs/recovery.md to start again without it"
    )]
    Lost,
    /// The call has not run.
    #[error("Redis may have lost data, and is being recovered")]
    Recovering,
    #[error("a record in Redis cannot be read: {0}")]
    Unreadable(String),
    #[error("the tenant is at its share of Redis's memory, for its {0}")]
    OverShare(Account),
    /// Trying again will not help until a setting is changed.
    #[error("{0}")]
    Unfit(String),
}

/// What a tenant is charged for, beside its backlog and history.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Account {
    #[error("subscriptions and keys")]
    Settings,
    #[error("links, sign-ins and kept replies")]
    Items,
    #[error("remembered event ids")]
    Ids,
}

impl Error {
    pub(crate) fn from_code(code: &str, detail: &str) -> Self {
        match code {
            "NOMARKER" => Self::Lost,
            "RECOVERING" => Self::Recovering,
            "OOM" => Self::Full,
            "NOAUTH" | "WRONGPASS" => Self::refused_login(),
            "MOVED" if !detail.is_empty() => Self::Unavailable(
                "a partition is on another cluster node; a cluster needs a redis+cluster:// URL".into(),
            ),
            _ => Self::Unavailable(format!("{code} {detail}")),
        }
    }

    pub(crate) fn closed() -> Self {
        Self::Unavailable("the connection was closed".into())
    }

    fn refused_login() -> Self {
        Self::Unfit("Redis refused the user name or password in TALLYHOOK_REDIS_URL".into())
    }
}

impl From<redis::RedisError> for Error {
    fn from(error: redis::RedisError) -> Self {
        match error.code() {
            _ if error.kind() == redis::ErrorKind::AuthenticationFailed => Self::refused_login(),
            Some(code) => Self::from_code(code, error.detail().unwrap_or_default()),
            None if error.is_timeout() => Self::Unavailable("no answer in time".into()),
            None if error.is_connection_dropped() && !error.is_connection_refusal() => Self::closed(),
            None => Self::Unavailable(error.to_string()),
        }
    }
}
