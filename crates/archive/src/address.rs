//! Where PostgreSQL is, and one connection to it.

use crate::{Error, Result};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use std::{sync::Arc, time::Duration};
use tallyhook_core::server_url::ServerUrl;
use tokio::task::AbortHandle;
use tokio_postgres::{
    Client,
    config::{SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

const USUAL_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const PARAMETERS: [&str; 2] = ["sslmode", "application_name"];

#[derive(Clone)]
pub struct Address {
    settings: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    label: String,
}

/// Dropping it closes it, which rolls back a transaction that is open.
pub(crate) struct Connection {
    pub client: Client,
    driver: AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Address {
    /// `authority` is a private CA's certificate in PEM. With one, TLS is the default.
    pub fn parse(text: &str, authority: Option<&str>) -> Result<Self, String> {
        let url = ServerUrl::parse(text)?;
        if !["postgres", "postgresql"].contains(&url.scheme.as_str()) {
            return Err("must start with postgres://".into());
        }
        if let Some(name) = url.parameter_names().find(|name| !PARAMETERS.contains(name)) {
            let fix = if name == "sslrootcert" { "; give that file as TALLYHOOK_ARCHIVE_CA_FILE" } else { "" };
            return Err(format!("has the parameter {name:?}, but takes only {}{fix}", PARAMETERS.join(" and ")));
        }
        let mode = match url.parameter("sslmode").as_deref() {
            None if authority.is_none() => SslMode::Disable,
            Some("disable") => SslMode::Disable,
            Some("allow" | "prefer") => SslMode::Prefer,
            None | Some("require" | "verify-ca" | "verify-full") => SslMode::Require,
            Some(_) => return Err("has an sslmode that is not disable, prefer, require or verify-full".into()),
        };
        let user = url.user.as_deref().ok_or("must name a user, like postgres://user:password@host/database")?;
        let mut settings = tokio_postgres::Config::new();
        let database = url.path.first().map_or(user, String::as_str);
        settings.user(user).dbname(database).ssl_mode(mode).connect_timeout(CONNECT_TIMEOUT);
        settings.application_name(url.parameter("application_name").unwrap_or("tallyhook".into()));
        settings.keepalives_idle(Duration::from_secs(30));
        if let Some(password) = &url.password {
            settings.password(password.expose());
        }
        if url.hosts.len() > 1 {
            settings.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
        let mut hosts = Vec::new();
        for (host, port) in &url.hosts {
            settings.host(host).port(port.unwrap_or(USUAL_PORT));
            hosts.push(format!("{host}:{}", port.unwrap_or(USUAL_PORT)));
        }
        Ok(Self { settings, tls: tls(mode, authority)?, label: format!("{}/{database}", hosts.join(",")) })
    }

    /// Its hosts and database, with no secret.
    pub fn label(&self) -> &str {
        &self.label
    }

    pub(crate) async fn connect(&self) -> Result<Connection> {
        let limit = CONNECT_TIMEOUT * self.settings.get_hosts().len() as u32;
        let connected = tokio::time::timeout(limit, self.settings.connect(self.tls.clone())).await;
        match connected.map_err(|_| Error::timeout()).and_then(|outcome| Ok(outcome?)) {
            Ok((client, driver)) => Ok(Connection { client, driver: tokio::spawn(driver).abort_handle() }),
            Err(Error::Unavailable(why) | Error::Failed(why)) => {
                Err(Error::Unavailable(format!("{}: {why}", self.label)))
            }
            Err(other) => Err(other),
        }
    }
}

/// Whenever TLS is used, the server's certificate and name are verified.
fn tls(mode: SslMode, authority: Option<&str>) -> Result<MakeRustlsConnect, String> {
    let mut roots = RootCertStore::empty();
    if let Some(pem) = authority {
        if roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten()).0 == 0 {
            return Err("cannot be used, as TALLYHOOK_ARCHIVE_CA_FILE holds no certificate in PEM".into());
        }
    } else if mode != SslMode::Disable {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    Ok(MakeRustlsConnect::new(builder.with_root_certificates(roots).with_no_client_auth()))
}
