//! Where PostgreSQL is, and one connection to it. A URL means what it does to `psql`.

use crate::{Error, Result, Setting};
use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};
use tallyhook_core::{Secret, server_url::ServerUrl};
use tallyhook_tls::{Check, Parameters};
use tokio::task::AbortHandle;
use tokio_postgres::{
    Client, Config,
    config::{ChannelBinding, SslMode, SslNegotiation, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

const USUAL_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const PARAMETERS: [&str; 24] = [
    "host",
    "hostaddr",
    "port",
    "user",
    "password",
    "dbname",
    "sslmode",
    "ssl",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "sslnegotiation",
    "channel_binding",
    "gssencmode",
    "connect_timeout",
    "target_session_attrs",
    "application_name",
    "options",
    "client_encoding",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
];

#[derive(Clone)]
pub struct Address {
    /// One for each host. They are tried in turn, from the last one that worked.
    hosts: Vec<Config>,
    preferred: Arc<AtomicUsize>,
    /// For each host.
    connect_timeout: Duration,
    tls: MakeRustlsConnect,
    /// Whether to try without TLS once it has failed.
    may_fall_back: bool,
    label: String,
    setting: Setting,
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

/// A host that starts with a slash is the folder of a Unix socket.
fn read_hosts(url: &ServerUrl) -> Result<Vec<(String, u16)>, String> {
    let stand_in = url.parameter("hostaddr").filter(|_| url.require_host().is_err());
    let names = match url.parameter("host").or(stand_in) {
        Some(list) => Vec::from_iter(list.split(',').map(str::to_owned)),
        None => url.require_host().map(|()| url.hosts.iter().map(|(host, _)| host.clone()).collect())?,
    };
    let ports = match url.parameter("port") {
        Some(list) => {
            list.split(',').map(str::parse).collect::<Result<_, _>>().map_err(|_| "has a port that is not a number")?
        }
        None => Vec::from_iter(url.hosts.iter().map(|(_, port)| port.unwrap_or(USUAL_PORT))),
    };
    if ports.len() > 1 && ports.len() != names.len() {
        return Err("must have one port, or one for each host".into());
    }
    let port_at = |index: usize| ports.get(index).or(ports.first()).copied().unwrap_or(USUAL_PORT);
    Ok(names.into_iter().enumerate().map(|(index, name)| (name, port_at(index))).collect())
}

/// Where the hosts are, if their names are not to be looked up.
fn read_addresses(url: &ServerUrl, hosts: usize) -> Result<Vec<IpAddr>, String> {
    let Some(list) = url.parameter("hostaddr") else { return Ok(Vec::new()) };
    let addresses = list.split(',').map(str::parse).collect::<Result<Vec<_>, _>>().ok();
    addresses.filter(|all| all.len() == hosts).ok_or("must have one IP address in hostaddr for each host".into())
}

/// Unlike in `psql`, `require` verifies the certificate and the name.
fn read_ssl_mode(url: &ServerUrl, has_authority: bool) -> Result<(SslMode, Check), String> {
    let verified = (SslMode::Require, Check::AuthorityAndName);
    let if_offered = (SslMode::Prefer, if has_authority { Check::Authority } else { Check::Nothing });
    let modes = [
        ("disable", (SslMode::Disable, Check::Nothing)),
        ("allow", if_offered),
        ("prefer", if_offered),
        ("require", verified),
        ("verify-ca", (SslMode::Require, Check::Authority)),
        ("verify-full", verified),
    ];
    let given = url.choice("sslmode", &modes)?.or(url.choice("ssl", &[("true", verified)])?);
    Ok(given.unwrap_or(if has_authority { verified } else { if_offered }))
}

/// All that is the same for every host.
fn read_settings(url: &ServerUrl, hosts: usize) -> Result<Config, String> {
    let user = url.parameter("user").or(url.user.as_deref());
    let user = user.ok_or("must name a user, like postgres://user:password@host/database")?;
    let mut settings = Config::new();
    let in_path = Some(url.path.join("/")).filter(|name| !name.is_empty());
    settings.user(user).dbname(url.parameter("dbname").or(in_path.as_deref()).unwrap_or(user));
    settings.application_name(url.parameter("application_name").unwrap_or("tallyhook"));
    if let Some(password) = url.parameter("password").or(url.password.as_ref().map(Secret::expose)) {
        settings.password(password);
    }
    if let Some(options) = url.parameter("options") {
        settings.options(options);
    }
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    settings.channel_binding(url.choice("channel_binding", &bindings)?.unwrap_or(ChannelBinding::Prefer));
    let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
    settings.ssl_negotiation(url.choice("sslnegotiation", &negotiations)?.unwrap_or(SslNegotiation::Postgres));
    let writable = TargetSessionAttrs::ReadWrite;
    let targets = [("any", TargetSessionAttrs::Any), ("read-write", writable), ("primary", writable)];
    let usual_target = if hosts > 1 { writable } else { TargetSessionAttrs::Any };
    settings.target_session_attrs(url.choice("target_session_attrs", &targets)?.unwrap_or(usual_target));
    // These can only say what is so anyway.
    url.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
    url.choice("client_encoding", &[("UTF8", ()), ("UTF-8", ()), ("auto", ())])?;
    read_keepalives(url, &mut settings)?;
    Ok(settings)
}

/// 0 stands for the default.
fn positive(url: &ServerUrl, name: &str) -> Result<Option<u32>, String> {
    Ok(url.number(name)?.filter(|number| *number > 0))
}

fn seconds(url: &ServerUrl, name: &str) -> Result<Option<Duration>, String> {
    Ok(positive(url, name)?.map(|seconds| Duration::from_secs(seconds.into())))
}

fn read_keepalives(url: &ServerUrl, settings: &mut Config) -> Result<(), String> {
    settings.keepalives(url.number::<u8>("keepalives")? != Some(0));
    settings.keepalives_idle(seconds(url, "keepalives_idle")?.unwrap_or(Duration::from_secs(30)));
    if let Some(interval) = seconds(url, "keepalives_interval")? {
        settings.keepalives_interval(interval);
    }
    if let Some(count) = positive(url, "keepalives_count")? {
        settings.keepalives_retries(count);
    }
    if let Some(milliseconds) = positive(url, "tcp_user_timeout")? {
        settings.tcp_user_timeout(Duration::from_millis(milliseconds.into()));
    }
    Ok(())
}

impl Address {
    /// `authority` is a private CA's certificate in PEM. With one, verified TLS is the default.
    pub fn parse(text: &str, authority: Option<&str>, setting: Setting) -> Result<Self, String> {
        let url = ServerUrl::parse(text, &PARAMETERS)?;
        if !["postgres", "postgresql"].contains(&url.scheme.as_str()) {
            return Err("must start with postgres://".into());
        }
        let hosts = read_hosts(&url)?;
        let settings = read_settings(&url, hosts.len())?;
        let parameters = Parameters {
            authority: "sslrootcert",
            certificate: "sslcert",
            key: "sslkey",
            setting: setting.ca_file(),
            keeps_public_authorities: false,
        };
        let (mode, check) = read_ssl_mode(&url, authority.or(url.parameter(parameters.authority)).is_some())?;
        // As in `psql`, files that would not be used are not read.
        let files = if mode == SslMode::Disable { &url.without_parameters() } else { &url };
        let mut tls = tallyhook_tls::for_server(files, &parameters, authority, check)?;
        tls.alpn_protocols = vec![b"postgresql".into()];
        let addresses = read_addresses(&url, hosts.len())?;
        let of_host = |(index, (host, port)): (usize, &(String, u16))| {
            let mut settings = settings.clone();
            if let Some(address) = addresses.get(index) {
                settings.hostaddr(*address);
            }
            settings.host(host).port(*port).ssl_mode(if host.starts_with('/') { SslMode::Disable } else { mode });
            settings
        };
        let names = Vec::from_iter(hosts.iter().map(|(host, port)| format!("{host}:{port}")));
        Ok(Self {
            hosts: hosts.iter().enumerate().map(of_host).collect(),
            preferred: Arc::default(),
            connect_timeout: seconds(&url, "connect_timeout")?.unwrap_or(CONNECT_TIMEOUT),
            tls: MakeRustlsConnect::new(tls),
            may_fall_back: mode == SslMode::Prefer && check == Check::Nothing,
            label: format!("{}/{}", names.join(","), settings.get_dbname().unwrap_or_default()),
            setting,
        })
    }

    /// Its hosts and database, with no secret.
    pub fn label(&self) -> &str {
        &self.label
    }

    pub(crate) async fn connect(&self) -> Result<Connection> {
        let first = self.preferred.load(Ordering::Relaxed);
        let count = self.hosts.len();
        let mut faults = Vec::new();
        for index in (first..first + count).map(|turn| turn % count) {
            // Set first, so that a caller who gives up on a host that hangs does not begin with it again.
            self.preferred.store((index + 1) % count, Ordering::Relaxed);
            let outcome = tokio::time::timeout(self.connect_timeout, self.connect_to(&self.hosts[index])).await;
            match outcome.unwrap_or(Err(Error::timeout())) {
                Err(Error::Unavailable(why) | Error::Failed(why)) => faults.push(why),
                outcome => {
                    self.preferred.store(index, Ordering::Relaxed);
                    return outcome;
                }
            }
        }
        Err(Error::Unavailable(format!("{}: {}", self.label, faults.join("; "))))
    }

    async fn connect_to(&self, host: &Config) -> Result<Connection> {
        let open = async |settings: &Config| -> Result<Connection> {
            let (client, driver) =
                settings.connect(self.tls.clone()).await.map_err(|error| Error::of(error, self.setting))?;
            Ok(Connection { client, driver: tokio::spawn(driver).abort_handle() })
        };
        match open(host).await {
            // The server may offer TLS, and yet let this user in only without it.
            Err(Error::Unfit(why)) if self.may_fall_back && !why.contains("password") => {
                open(host.clone().ssl_mode(SslMode::Disable)).await.map_err(|_| Error::Unfit(why))
            }
            outcome => outcome,
        }
    }
}
