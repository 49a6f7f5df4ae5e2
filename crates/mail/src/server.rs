//! The mail server's address.

use lettre::{
    AsyncSmtpTransport, Tokio1Executor,
    transport::smtp::{
        authentication::Credentials,
        client::{Certificate, Tls, TlsParameters},
    },
};
use std::net::IpAddr;
use tallyhook_core::server_url::ServerUrl;

#[derive(Clone)]
pub struct Server {
    pub(crate) transport: AsyncSmtpTransport<Tokio1Executor>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Security {
    Plain,
    StartTls,
    Tls,
}

/// Also returns the usual port.
fn security(url: &ServerUrl, host: &str) -> Result<(Security, u16), String> {
    let is_local = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    let chosen = url.choice("tls", &[("required", Security::StartTls), ("none", Security::Plain)])?;
    match (url.scheme.as_str(), chosen) {
        ("smtps", _) => url.refuse(&["tls"], "with smtps://").map(|()| (Security::Tls, 465)),
        ("smtp", Some(Security::StartTls)) => Ok((Security::StartTls, 587)),
        // A password crosses no network in the clear unless that is asked for.
        ("smtp", None) if url.password.is_some() && !is_local => Ok((Security::StartTls, 587)),
        ("smtp", _) => Ok((Security::Plain, 25)),
        _ => Err("must start with smtp:// or smtps://".into()),
    }
}

fn certificates(host: &str, authority: Option<&str>) -> Result<TlsParameters, String> {
    let mut parameters = TlsParameters::builder(host.into());
    if let Some(pem) = authority {
        let certificate = Certificate::from_pem(pem.as_bytes()).ok().filter(|_| pem.contains("BEGIN CERTIFICATE"));
        let unreadable = "cannot be used, as TALLYHOOK_SMTP_CA_FILE must hold certificates in PEM";
        parameters = parameters.add_root_certificate(certificate.ok_or(unreadable)?);
    }
    parameters.build().map_err(|error| format!("cannot be used with TLS: {error}"))
}

impl Server {
    /// `authority` is trusted beside the public ones. Errors are worded to follow the setting's name.
    pub fn parse(text: &str, authority: Option<&str>) -> Result<Self, String> {
        let url = ServerUrl::parse(text, &["tls"])?;
        url.require_host()?;
        let ([(host, port)], []) = (url.hosts.as_slice(), url.path.as_slice()) else {
            return Err("must name one host, and no path".into());
        };
        let (security, usual_port) = security(&url, host)?;
        let tls = match security {
            Security::Plain if authority.is_some() => {
                return Err("does without TLS, so TALLYHOOK_SMTP_CA_FILE means nothing; add ?tls=required".into());
            }
            Security::Plain => Tls::None,
            Security::StartTls => Tls::Required(certificates(host, authority)?),
            Security::Tls => Tls::Wrapper(certificates(host, authority)?),
        };
        let mut builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(host);
        match (&url.user, &url.password) {
            (Some(user), Some(password)) => {
                builder = builder.credentials(Credentials::new(user.clone(), password.expose().into()));
            }
            (None, None) => {}
            _ => return Err("must have both a user and a password, or neither".into()),
        }
        Ok(Self { transport: builder.port(port.unwrap_or(usual_port)).tls(tls).build() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_crosses_a_network_in_the_clear_only_on_request() {
        for (text, expected) in [
            ("smtp://mail.example.com", (Security::Plain, 25)),
            ("smtp://me:hush@mail.example.com", (Security::StartTls, 587)),
            ("smtp://me:hush@mail.example.com?tls=none", (Security::Plain, 25)),
            ("smtp://me:hush@127.0.0.1", (Security::Plain, 25)),
            ("smtps://mail.example.com", (Security::Tls, 465)),
        ] {
            let url = ServerUrl::parse(text, &["tls"]).unwrap();
            assert_eq!(security(&url, &url.hosts[0].0), Ok(expected), "{text}");
        }
    }
}
