//! Why a request got no answer, in words for the endpoint's owner. Never with the URL, which may hold a secret.

use rustls::CertificateError;
use std::{error::Error, io};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("timed out")]
    TimedOut,
    #[error("timed out while connecting")]
    ConnectTimedOut,
    #[error("the address is not public, and is not in ALLOW_NETWORKS")]
    Forbidden,
    #[error("connection closed before an answer")]
    Closed,
    #[error("{0}")]
    Unreachable(String),
    #[error("no OAuth token: {0}")]
    Token(String),
}

impl Failure {
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::TimedOut | Self::ConnectTimedOut)
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            return if error.is_connect() { Self::ConnectTimedOut } else { Self::TimedOut };
        }
        let error = error.without_url();
        let mut cause: &(dyn Error + 'static) = &error;
        loop {
            if let Some(known) = recognise(cause) {
                return known;
            }
            // An I/O error's `source` skips the error that it wraps.
            let wrapped = cause.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
            match wrapped.map(|inner| inner as &(dyn Error + 'static)).or_else(|| cause.source()) {
                Some(next) => cause = next,
                None => return Self::Unreachable(cause.to_string()),
            }
        }
    }
}

fn recognise(cause: &(dyn Error + 'static)) -> Option<Failure> {
    let unreachable = |words: &str| Some(Failure::Unreachable(words.into()));
    if let Some(ours) = cause.downcast_ref::<Failure>() {
        return Some(ours.clone());
    }
    if let Some(tls) = cause.downcast_ref::<rustls::Error>() {
        return unreachable(&tls_words(tls));
    }
    if let Some(http) = cause.downcast_ref::<hyper::Error>() {
        if http.is_incomplete_message() {
            return Some(Failure::Closed);
        }
        return if http.is_parse() { unreachable(&format!("the answer is not valid HTTP: {http}")) } else { None };
    }
    use io::ErrorKind::*;
    match cause.downcast_ref::<io::Error>()?.kind() {
        ConnectionRefused => unreachable("connection refused"),
        HostUnreachable | NetworkUnreachable => unreachable("no route to the host"),
        ConnectionReset | ConnectionAborted | BrokenPipe | UnexpectedEof => Some(Failure::Closed),
        _ => None,
    }
}

fn tls_words(error: &rustls::Error) -> String {
    use CertificateError::*;
    match error {
        rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. }) => "certificate expired".into(),
        rustls::Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => {
            "certificate not valid yet".into()
        }
        rustls::Error::InvalidCertificate(UnknownIssuer) => "certificate is from an unknown authority".into(),
        rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "certificate is for another name".into()
        }
        rustls::Error::AlertReceived(rustls::AlertDescription::CertificateRequired) => {
            "the endpoint requires a client certificate".into()
        }
        rustls::Error::InvalidMessage(_) => "the endpoint does not speak TLS".into(),
        other => format!("TLS failed: {other}"),
    }
}
