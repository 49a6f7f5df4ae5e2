//! Every setting, with its default and its limits. `docs/settings.md` lists them for users.

mod parse;
mod source;

pub use source::{Source, read_text};

use crate::role::Role;
use anyhow::{Context, Result};
use std::{collections::HashMap, net::SocketAddr};
use tallyhook_api as api;
use tallyhook_archive as archive;
use tallyhook_broker as broker;
use tallyhook_core::{Span, limits, subscription::Options};
use tallyhook_deliverer as deliverer;
use tallyhook_egress as egress;
use tallyhook_mail as mail;
use tallyhook_producer as producer;
use tallyhook_scheduler as scheduler;
use tallyhook_store::{self as store, Backlog, MasterKey};

const ANY_SIZE: std::ops::RangeInclusive<u64> = 1024..=1 << 46;

pub struct Settings {
    pub listen: SocketAddr,
    pub metrics_listen: SocketAddr,
    pub json_logs: bool,
    pub log_level: tracing::Level,
    pub scheduler: scheduler::Config,
    /// How long the API goes on serving once it has said that it is not ready.
    pub shutdown_delay: Span,
    pub broker: broker::Config,
    pub store: store::Config,
    pub archive: Option<archive::Config>,
    pub egress: egress::Config,
    pub ops: tallyhook_ops::Config,
    pub api: api::Config,
    pub producer: producer::Config,
    pub deliverer: deliverer::Config,
    pub warnings: Vec<String>,
}

impl Settings {
    /// Reports every fault at once.
    pub fn read(mut source: Source, roles: &[Role]) -> Result<Self> {
        let s = &mut source;
        if roles.contains(&Role::Api) && !s.has("admin_token") {
            s.fault("admin_token", "is required; make one with `openssl rand -hex 24`");
        }
        let listen = s.get("listen", parse::address).unwrap_or(([127, 0, 0, 1], 8470).into());
        let metrics_listen = s.get("metrics_listen", parse::address).unwrap_or(([127, 0, 0, 1], 9470).into());
        let public_url = s.get("public_url", parse::public_url).unwrap_or_else(|| local_url(listen));
        let json_logs = s.get("log_format", parse::one_of(&["text", "json"])) == Some("json");
        let log_level = s.get("log_level", parse::one_of(&["error", "warn", "info", "debug"])).unwrap_or("info");
        let archive = read_archive(s);
        let retention = s.get("retention", parse::span).unwrap_or(Span::hours(if archive.is_some() { 1 } else { 72 }));
        let scheduler = scheduler::Config {
            retention,
            failing_after: s.get("failing_after", parse::span).unwrap_or(Span::minutes(15)),
            disable_after: s.get("disable_after", parse::span).unwrap_or(Span::hours(5 * 24)),
        };
        let portal = read_portal(s);
        let shutdown_delay = s.get("shutdown_delay", str::parse).unwrap_or_default();
        let broker = read_broker(s);
        let store = read_store(s);
        let producer = read_producer(s, broker.as_ref().map_or(u16::MAX, |broker| broker.exchanges));
        let admin_token = s.secret("admin_token", parse::admin_token);
        let ops = tallyhook_ops::Config {
            // Roles without the API need none, and never consult this.
            admin_token: admin_token.clone().unwrap_or_default(),
            public_url: public_url.clone(),
            max_payload: producer.max_payload,
            subscriptions_per_tenant: s.get("subscriptions_per_tenant", parse::number(1..=100_000)).unwrap_or(2500),
            rate_limit: s.get("api_rate_limit", parse::number(1..=1_000_000)).unwrap_or(200),
            https_only: s.get("https_only", parse::flag).unwrap_or_default(),
            mailer: read_mailer(s, &portal),
            outbox: producer.outbox.clone(),
            default_options: read_default_options(s),
        };
        let api = api::Config {
            public_url: public_url.clone(),
            sign_in_by_link: false,
            max_payload: producer.max_payload,
            trusted_proxies: s.list("trusted_proxies", parse::network),
            portal,
        };
        let max_in_flight = s.get("max_in_flight", parse::number(1..=1_000_000)).unwrap_or(8192);
        let deliverer = deliverer::Config {
            max_in_flight,
            tenant_in_flight: s.get("tenant_in_flight", parse::number(1..=10_000_000)),
            disable_after: scheduler.disable_after,
            public_url,
        };
        let egress = egress::Config {
            guard: egress::Guard::new(s.list("allow_networks", parse::network)),
            proxy: s.secret("proxy_url", parse::proxy_url),
            dns_servers: s.list("dns_servers", parse::dns_server),
        };
        let warnings = source.finish()?;
        anyhow::ensure!(admin_token.is_some() || !roles.contains(&Role::Api), "TALLYHOOK_ADMIN_TOKEN is empty");
        let broker = broker.context("TALLYHOOK_AMQP_URL is empty")?;
        let store = store.context("TALLYHOOK_MASTER_KEY is empty")?;
        let log_level = log_level.parse()?;
        Ok(Self {
            listen,
            metrics_listen,
            json_logs,
            log_level,
            scheduler,
            shutdown_delay,
            broker,
            store,
            archive,
            egress,
            ops,
            api,
            producer,
            deliverer,
            warnings,
        })
    }
}

/// The URL of a server on this machine.
pub fn local_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    format!("http://{address}")
}

pub fn read_broker(s: &mut Source) -> Option<broker::Config> {
    let authority = s.contents("amqp_ca_file");
    let nodes = s.secret("amqp_url", |url| broker::Nodes::parse(url, authority));
    let exchanges = s.get("events_exchanges", parse::number(1..=64)).unwrap_or(1);
    let nodes = nodes.or_else(|| broker::Nodes::parse("amqp://127.0.0.1", None).ok())?;
    Some(broker::Config { nodes, namespace: read_namespace(s), exchanges })
}

fn read_portal(s: &mut Source) -> api::Portal {
    api::Portal {
        name: s.get("portal_name", str::parse),
        logo: s.get("portal_logo", parse::logo),
        color: s.get("portal_color", parse::color),
        dialects: s.list("portal_dialects", |name| {
            tallyhook_dialects::find(name).map(|one| one.name()).map_err(|bad| bad.cause)
        }),
        embed_origins: s.list("portal_embed_origins", parse::origin),
    }
}

fn read_mailer(s: &mut Source, portal: &api::Portal) -> Option<mail::Mailer> {
    let authority = s.contents("smtp_ca_file");
    let from = s.get("smtp_from", str::parse);
    let server = s.secret("smtp_url", |url| mail::Server::parse(url, authority.as_deref()))?;
    if !s.has("smtp_from") {
        s.fault("smtp_from", "is required with TALLYHOOK_SMTP_URL");
    }
    let brand = mail::Brand {
        name: portal.name.clone(),
        // Mail programs show no image that is in its URL.
        logo: portal.logo.clone().map(|(url, _)| url).filter(|url| !url.starts_with("data:")),
        color: portal.color.map(|color| format!("#{}", hex::encode(color))),
    };
    Some(mail::Mailer::new(server, from?, brand))
}

fn read_namespace(s: &mut Source) -> String {
    s.get("namespace", parse::namespace).unwrap_or("tallyhook".into())
}

pub fn read_max_payload(s: &mut Source) -> usize {
    // RabbitMQ 4 takes 16 MiB, and a payload in UTF-16 is twice its size.
    s.get("max_payload", parse::bytes(16..=8 << 20)).map_or(limits::DEFAULT_PAYLOAD_BYTES, |bytes| bytes as usize)
}

fn read_store(s: &mut Source) -> Option<store::Config> {
    if !s.has("master_key") {
        s.fault("master_key", "is required; make one with `openssl rand -base64 32`");
    }
    let authority = s.contents("redis_ca_file");
    let namespace = read_namespace(s);
    let address = s.secret("redis_url", |url| store::Address::parse(url, authority.as_deref(), &namespace));
    let master_key = s.secret("master_key", MasterKey::parse);
    Some(store::Config {
        partitions: s.get("partitions", parse::number(1..=256)).unwrap_or(16),
        previous_master_key: s.secret("previous_master_key", MasterKey::parse),
        replicas: s.get("redis_replicas", parse::number(0..=16)).unwrap_or(0),
        memory_budget: s.get("memory_budget", parse::bytes(4 << 20..=1 << 46)),
        backlog: Backlog {
            subscription: s.get("subscription_backlog", parse::bytes(ANY_SIZE)),
            tenant: s.get("tenant_backlog", parse::bytes(ANY_SIZE)),
            hold: s.get("on_overflow", parse::one_of(&["skip", "stop"])) == Some("stop"),
        },
        address: address.or_else(|| store::Address::parse("redis://127.0.0.1", None, &namespace).ok())?,
        namespace,
        master_key: master_key?,
    })
}

fn read_archive(s: &mut Source) -> Option<archive::Config> {
    let authority = s.contents("archive_ca_file");
    let retention = s.get("archive_retention", parse::span).unwrap_or(Span::hours(30 * 24));
    let connections = s.get("archive_connections", parse::number(1..=1000)).unwrap_or(16);
    let address =
        s.secret("archive_url", |url| archive::Address::parse(url, authority.as_deref(), archive::Setting::Archive))?;
    Some(archive::Config { address, namespace: read_namespace(s), retention, connections })
}

pub fn read_outbox_table(s: &mut Source) -> archive::OutboxTable {
    s.get("outbox_table", str::parse).unwrap_or_default()
}

fn read_outbox(s: &mut Source) -> Option<archive::OutboxConfig> {
    let authority = s.contents("outbox_ca_file");
    let table = read_outbox_table(s);
    let address =
        s.secret("outbox_url", |url| archive::Address::parse(url, authority.as_deref(), archive::Setting::Outbox))?;
    Some(archive::OutboxConfig { address, table })
}

fn read_producer(s: &mut Source, exchanges: u16) -> producer::Config {
    let mut queues = s.list("producer_queues", parse::number(0..=exchanges - 1));
    queues.sort_unstable();
    queues.dedup();
    producer::Config {
        queues: if queues.is_empty() { (0..exchanges).collect() } else { queues },
        bindings: s.list("bind_exchanges", str::parse),
        prefetch: s.get("prefetch", parse::number(1..=broker::MOST_PREFETCH)).unwrap_or(broker::MOST_PREFETCH),
        max_payload: read_max_payload(s),
        outbox: read_outbox(s),
    }
}

/// Defaults for dialects' options, such as `quaderno_encoding`.
fn read_default_options(s: &mut Source) -> HashMap<String, Options> {
    let of_dialect = |dialect: &&dyn tallyhook_dialects::Dialect| {
        let fixed = dialect.profile().options.iter().filter(|choice| choice.installation_wide);
        let given = fixed.filter_map(|choice| {
            let value = s.get(&format!("{}_{}", dialect.name(), choice.name), parse::one_of(choice.values))?;
            Some((choice.name.to_owned(), value.into()))
        });
        (dialect.name().to_owned(), given.collect())
    };
    tallyhook_dialects::ALL.iter().map(of_dialect).collect()
}
