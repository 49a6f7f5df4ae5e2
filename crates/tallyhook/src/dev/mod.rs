//! `tallyhook dev`: everything on one machine, with nothing to set up.

mod demo;
pub(crate) mod folder;
pub mod postgres;
pub mod process;
pub mod servers;

use crate::{
    client::output::say,
    role::Role,
    settings::{Settings, Source, local_url},
    shutdown,
    supervisor::{self, Listeners},
    telemetry::{self, Probes},
};
use anyhow::{Result, anyhow};
use folder::{Folder, Running};
use postgres::Postgres;
use process::{Process, free_port};
use rustix::process::Signal;
use servers::{RabbitMq, Redis, start_epmd};
use std::{path::PathBuf, time::Duration};
use tallyhook_broker::Broker;

/// Beside the API's port, and clear of any RabbitMQ or Redis that the system runs.
const AMQP_PORT: u16 = 8472;
const REDIS_PORT: u16 = 8473;
/// These are bound seconds after they are chosen, so they too are below the ports that the system hands out.
const DISTRIBUTION_PORT: u16 = 8474;
const EPMD_PORT: u16 = 8475;
const POSTGRES_PORT: u16 = 8476;
const LOOPBACK: &str = "127.0.0.0/8,::1/128";

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tallyhook dev --demo\n  TALLYHOOK_LISTEN=127.0.0.1:8000 tallyhook dev --dir /tmp/hooks"
)]
pub(crate) struct Args {
    /// Where its data and keys are kept
    #[arg(long, default_value = folder::USUAL)]
    dir: PathBuf,
    /// Also subscribe a listener, and publish a few events to it
    #[arg(long)]
    demo: bool,
    /// Also start a private PostgreSQL as the archive. A folder that has had one keeps it
    #[arg(long)]
    archive: bool,
}

/// Stopped in this order when dropped.
struct Servers(Vec<(&'static str, Process)>);

impl Servers {
    fn start(redis: &Redis, rabbitmq: &RabbitMq, postgres: Option<&Postgres>) -> Result<Self> {
        let epmd = start_epmd(rabbitmq.epmd_port, &rabbitmq.folder)?;
        let mut node = rabbitmq.launch()?;
        let store = redis.start()?;
        let archive = postgres.map(Postgres::start).transpose()?.map(|server| ("PostgreSQL", server));
        rabbitmq.wait(&mut node)?;
        Ok(Self([("RabbitMQ", node), ("Redis", store), ("epmd", epmd)].into_iter().chain(archive).collect()))
    }

    async fn first_to_end(&mut self) -> anyhow::Error {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            for (name, server) in &mut self.0 {
                if server.exited().is_some() {
                    return anyhow!("{name} has stopped. {}", server.last_words());
                }
            }
        }
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        for (name, server) in &mut self.0 {
            // On TERM, PostgreSQL would wait for its clients to leave.
            server.stop(if *name == "PostgreSQL" { Signal::INT } else { Signal::TERM });
        }
    }
}

/// Points the settings at private servers, which are not started yet.
fn prepare(folder: &Folder, source: &mut Source) -> Result<(Redis, RabbitMq)> {
    let keys = folder.keys()?;
    let settings = format!("requirepass {}", keys.redis_password);
    let redis = Redis { folder: folder.path.join("redis"), port: free_port(REDIS_PORT)?, settings };
    let rabbitmq = RabbitMq {
        folder: folder.path.join("rabbitmq"),
        node: "tallyhook".into(),
        port: free_port(AMQP_PORT)?,
        distribution_port: free_port(DISTRIBUTION_PORT)?,
        epmd_port: free_port(EPMD_PORT)?,
        settings: String::new(),
    };
    source.set("amqp_url", rabbitmq.url());
    source.set("redis_url", format!("redis://:{}@127.0.0.1:{}", keys.redis_password, redis.port));
    source.set("master_key", keys.master_key);
    let allowed = source.get("allow_networks", str::parse::<String>).unwrap_or_default();
    source.set("allow_networks", format!("{LOOPBACK},{allowed}"));
    for (name, usual) in [("admin_token", &*keys.admin_token), ("log_level", "warn")] {
        if !source.has(name) {
            source.set(name, usual);
        }
    }
    Ok((redis, rabbitmq))
}

fn prepare_archive(folder: &Folder, source: &mut Source, wanted: bool) -> Result<Option<Postgres>> {
    let password = folder.keys()?.redis_password;
    let folder = folder.path.join("postgres");
    if !wanted && !folder.exists() {
        return Ok(None);
    }
    let postgres = Postgres { folder, port: free_port(POSTGRES_PORT)?, password, settings: String::new() };
    source.set("archive_url", postgres.url());
    Ok(Some(postgres))
}

pub(crate) async fn run(args: Args, mut source: Source) -> Result<()> {
    let stop = shutdown::on_signal()?;
    let folder = Folder::open(&args.dir)?;
    let (redis, rabbitmq) = prepare(&folder, &mut source)?;
    let postgres = prepare_archive(&folder, &mut source, args.archive)?;
    let mut settings = Settings::read(source, &Role::ALL)?;
    settings.api.sign_in_by_link = true;
    telemetry::start_logging(&settings);
    let listeners = Listeners::bind(&settings, &Role::ALL)?;
    let running = Running {
        url: local_url(listeners.api.as_ref().map_or(Ok(settings.listen), |api| api.local_addr())?),
        token: settings.ops.admin_token.expose().into(),
        amqp_url: rabbitmq.url(),
        namespace: settings.broker.namespace.clone(),
        exchanges: settings.broker.exchanges,
    };
    let metrics_url = local_url(listeners.metrics.local_addr()?);
    let broker = Broker::new(settings.broker.clone());

    let names = if postgres.is_some() { "RabbitMQ, Redis and PostgreSQL" } else { "RabbitMQ and Redis" };
    say(format!("Starting a private {names} in {} …", folder.path.display()));
    let mut servers = tokio::task::block_in_place(|| Servers::start(&redis, &rabbitmq, postgres.as_ref()))?;
    let probes = Probes::default();
    let greeting = async {
        while !probes.faults(&[]).is_empty() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        folder.announce(&running)?;
        let listener = if args.demo { Some(demo::show(&running, &broker).await?) } else { None };
        say(banner(&running, &metrics_url, &broker.events_name(0), postgres.as_ref()));
        stop.cancelled().await;
        say("\nStopping …");
        // The listener stays, for the requests still in flight.
        std::future::pending::<()>().await;
        drop(listener);
        Ok(())
    };
    let outcome = tokio::select! {
        outcome = supervisor::run(settings, &Role::ALL, listeners, probes.clone(), stop.clone()) => outcome,
        outcome = greeting => outcome,
        error = servers.first_to_end() => Err(error),
    };
    tokio::task::block_in_place(|| drop(servers));
    outcome
}

fn banner(
    Running { url, token, amqp_url, .. }: &Running,
    metrics_url: &str,
    exchange: &str,
    postgres: Option<&Postgres>,
) -> String {
    let archive = postgres.map(|server| format!("  Archive   {}\n", server.url())).unwrap_or_default();
    let in_link = tallyhook_core::text::segment(token);
    let program = std::env::args().next().unwrap_or("tallyhook".into());
    format!(
        "
Tallyhook is running. Ctrl-C stops it.

  Console   {url}/signin?token={in_link}
  API       {url}  (described at {url}/reference)
  Token     {token}
  Metrics   {metrics_url}/metrics
  RabbitMQ  {amqp_url}  (exchange {exchange})
{archive}
Publish your own event, from another terminal:

  {program} publish invoice.created '{{\"total\": 42}}'
"
    )
}
