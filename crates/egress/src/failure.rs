//! Why a request got no answer, in words that the endpoint's owner can act on. Never with the URL, which may hold a
//! secret.

use rustls::{AlertDescription as Alert, CertificateError};
use std::{error::Error, io};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("timed out")]
    TimedOut,
    #[error("timed out while connecting")]
    ConnectTimedOut,
    #[error("the address is not public, and is not in ALLOW_NETWORKS")]
    Forbidden,
    #[error("host name not found")]
    NoSuchHost,
    #[error("connection closed before an answer")]
    Closed,
    #[error("the answer is not HTTP; check the URL's port, and whether it needs https")]
    NotHttp,
    #[error("{0}")]
    Unreachable(String),
    #[error("no OAuth token: {0}")]
    Token(String),
}

impl Failure {
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::TimedOut | Self::ConnectTimedOut)
    }

    pub(crate) fn in_handshake(error: io::Error) -> Self {
        match (tls_error(&error), Self::from(&error)) {
            (Some(rustls::Error::AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity)), _) => {
                Self::Unreachable(format!("the endpoint refused the TLS handshake. {NO_SHARED_SUITE}"))
            }
            (_, Self::Closed) => {
                Self::Unreachable(format!("the endpoint hung up in the TLS handshake. {NO_SHARED_SUITE}"))
            }
            (_, other) => other,
        }
    }
}

const NO_SHARED_SUITE: &str = "Most likely it offers only CBC or RSA key exchange suites: turn on ECDHE with AES-GCM, or \
    TLS 1.3. It may also want a client certificate";

fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

impl From<hyper::Error> for Failure {
    fn from(error: hyper::Error) -> Self {
        match error.source().and_then(|cause| cause.downcast_ref::<io::Error>()) {
            Some(cause) => cause.into(),
            None if error.is_parse() => Self::NotHttp,
            None => Self::Closed,
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::from(&error)
    }
}

impl From<&io::Error> for Failure {
    fn from(error: &io::Error) -> Self {
        use io::ErrorKind::*;
        Self::Unreachable(match (tls_error(error), error.kind()) {
            (Some(tls), _) => tls_words(tls).into(),
            (_, ConnectionRefused) => "connection refused".into(),
            (_, HostUnreachable | NetworkUnreachable | AddrNotAvailable) => "no route to the host".into(),
            (_, ConnectionReset | ConnectionAborted | BrokenPipe | UnexpectedEof | NotConnected) => {
                return Self::Closed;
            }
            (_, TimedOut) => return Self::ConnectTimedOut,
            _ => format!("the connection failed: {}", error.to_string().split(" (os error").next().unwrap_or_default()),
        })
    }
}

fn tls_words(error: &rustls::Error) -> &'static str {
    use rustls::Error::*;
    match error {
        InvalidCertificate(fault) => certificate_words(fault),
        AlertReceived(Alert::CertificateRequired) => "the endpoint requires a client certificate",
        AlertReceived(Alert::UnknownCA) => "the endpoint does not trust the authority of the client certificate",
        AlertReceived(Alert::CertificateExpired) => "the endpoint says that the client certificate has expired",
        AlertReceived(
            Alert::BadCertificate
            | Alert::CertificateUnknown
            | Alert::CertificateRevoked
            | Alert::UnsupportedCertificate
            | Alert::AccessDenied
            | Alert::DecryptError,
        ) => "the endpoint refused the client certificate",
        AlertReceived(Alert::UnrecognisedName | Alert::InternalError) => {
            "the endpoint ended the TLS connection; check that it has a certificate for this host name"
        }
        // After the handshake, since a refusal within it has words of its own.
        AlertReceived(Alert::HandshakeFailure | Alert::NoRenegotiation)
        | PeerMisbehaved(rustls::PeerMisbehaved::TooManyRenegotiationRequests) => {
            "the endpoint most likely asked for a client certificate by TLS renegotiation, which is not supported. \
             Have it ask in the first handshake, for the whole host"
        }
        AlertReceived(Alert::ProtocolVersion) | PeerIncompatible(_) => {
            "the endpoint's TLS is too old; it must offer TLS 1.2 or 1.3"
        }
        InvalidMessage(_) => "the endpoint does not speak TLS",
        NoCertificatesPresented => "the endpoint showed no certificate",
        _ => "the endpoint broke off or garbled the TLS connection; its own log may say why",
    }
}

fn certificate_words(fault: &CertificateError) -> &'static str {
    use CertificateError::*;
    match fault {
        Expired | ExpiredContext { .. } => "certificate expired",
        NotValidYet | NotValidYetContext { .. } => "certificate not valid yet",
        UnknownIssuer => "certificate is from an unknown authority",
        NotValidForNameContext { presented, .. } if presented.is_empty() => {
            "certificate has no subjectAltName; issue one that lists the host name there"
        }
        NotValidForName | NotValidForNameContext { .. } => "certificate is for another name",
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "certificate is not for servers; it lacks the purpose serverAuth"
        }
        BadSignature => "certificate's signature does not verify; check that the endpoint sends the right chain",
        UnsupportedSignatureAlgorithmContext { .. } | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "certificate has a weak or unusual signature; use SHA-256, and an RSA key of 2048 bits or an EC key"
        }
        // The library has no stable names for these.
        Other(other) if other.to_string().contains("CaUsedAsEndEntity") => {
            "certificate is self-signed or an authority's own; to trust it, give exactly that one as tls.ca"
        }
        Other(other) if other.to_string().contains("UnsupportedCertVersion") => {
            "certificate is version 1; issue one that lists the host name in subjectAltName"
        }
        _ => "certificate is not valid for a server; check it and its chain with `openssl verify`",
    }
}
