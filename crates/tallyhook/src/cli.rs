//! The commands.

use crate::{
    archive,
    client::{
        self, audit, deliveries, event_types, events, import, keys, listen, publish, rejected, subscriptions, tenants,
        tokens,
    },
    dev, doctor, outbox,
    role::Role,
    settings::{Settings, Source},
    shutdown,
    supervisor::{self, Listeners},
    telemetry,
};
use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use std::path::PathBuf;

/// A durable webhook sender.
#[derive(Parser)]
#[command(
    name = "tallyhook",
    version,
    after_help = "Examples:
  tallyhook dev                                    Run everything, with private servers
  tallyhook listen                                 Print each webhook as it arrives
  tallyhook publish invoice.paid '{\"total\": 12}'   Send an event

Client commands read TALLYHOOK_URL and TALLYHOOK_TOKEN, or find a running `dev`."
)]
pub struct Cli {
    /// Settings in TOML; TALLYHOOK_ variables override them
    #[arg(long, global = true, value_name = "FILE", env = "TALLYHOOK_CONFIG", help_heading = "Global options")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run all four roles with a private RabbitMQ and Redis, for development
    Dev(dev::Args),
    /// Run all four roles in one process
    Serve,
    /// Serve the HTTP API and the console
    Api,
    /// Take in events, and number them
    Producer,
    /// Fire retries, take back expired leases, and trim history
    Scheduler,
    /// Sign and post deliveries
    Deliverer,
    /// Check settings and servers, and say how to fix what is wrong
    Doctor(doctor::Args),
    /// Stop using the archive
    Archive(archive::Args),
    /// Set up the table that lets an application publish in its own transactions
    Outbox(outbox::Args),
    /// Publish events
    Publish(publish::Args),
    /// Receive webhooks: print and verify each, and show and fill gaps
    Listen(listen::Args),
    /// Create, list, change and steer subscriptions
    Subscriptions(Box<subscriptions::Args>),
    /// Show a subscription's deliveries and their attempts
    Deliveries(deliveries::Args),
    /// Send deliveries again
    Replay(deliveries::ReplayArgs),
    /// Resume a subscription, and send all that it has not delivered
    Recover(deliveries::RecoverArgs),
    /// Replay deliveries, or cancel events, across tenants
    Bulk(client::bulk::Args),
    /// Hold all sending, for every tenant
    Pause(client::pause::Args),
    /// End that pause
    Resume(client::Global),
    /// List a tenant's events, show where one went, or erase its payload
    Events(events::Args),
    /// Keep the catalog of event types
    EventTypes(event_types::Args),
    /// List, name and delete tenants
    Tenants(tenants::Args),
    /// Make a link that opens the portal for one tenant
    #[command(after_help = "Example:\n  tallyhook portal-link --tenant acme --read-only")]
    PortalLink {
        #[command(flatten)]
        link: tenants::Link,
        #[command(flatten)]
        common: client::Common,
    },
    /// List, republish or discard rejected messages
    Rejected(rejected::Args),
    /// Create, list and delete a tenant's keys
    Keys(keys::Args),
    /// Create, list and delete named tokens, for people and programs that work across tenants
    Tokens(tokens::Args),
    /// Show how many events and deliveries each day has had
    Usage(client::usage::Args),
    /// Show who has changed what
    Audit(audit::Args),
    /// Print the catalog, tenants, keys and subscriptions, with their secrets
    Export(client::moving::ExportArgs),
    /// Copy subscriptions from another installation, or from Svix
    #[command(subcommand)]
    Import(import::Source),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(tallyhook completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl Cli {
    pub async fn run(self) -> Result<()> {
        // Two of our dependencies leave the choice of cryptography to the program.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let source = || Source::load(self.config.as_deref());
        let roles: &[Role] = match self.command {
            Command::Serve => &Role::ALL,
            Command::Api => &[Role::Api],
            Command::Producer => &[Role::Producer],
            Command::Scheduler => &[Role::Scheduler],
            Command::Deliverer => &[Role::Deliverer],
            Command::Dev(args) => return dev::run(args, source()?).await,
            Command::Doctor(args) => return doctor::run(args, source()).await,
            Command::Archive(args) => return archive::run(args, source()?).await,
            Command::Outbox(args) => return outbox::run(args, source()?),
            Command::Publish(args) => return publish::run(args, source()?).await,
            Command::Listen(args) => return listen::run(args).await,
            Command::Subscriptions(args) => return subscriptions::run(*args).await,
            Command::Deliveries(args) => return deliveries::run(args).await,
            Command::Replay(args) => return deliveries::replay(args).await,
            Command::Recover(args) => return deliveries::recover(args).await,
            Command::Bulk(args) => return client::bulk::run(args).await,
            Command::Pause(args) => return client::pause::pause(args).await,
            Command::Resume(global) => return client::pause::resume(global).await,
            Command::Events(args) => return events::run(args).await,
            Command::EventTypes(args) => return event_types::run(args).await,
            Command::Tenants(args) => return tenants::run(args).await,
            Command::PortalLink { link, common } => return link.make(&common).await,
            Command::Export(args) => return client::moving::export(args).await,
            Command::Import(from) => return import::run(from).await,
            Command::Rejected(args) => return rejected::run(args).await,
            Command::Tokens(args) => return tokens::run(args).await,
            Command::Usage(args) => return client::usage::run(args).await,
            Command::Audit(args) => return audit::run(args).await,
            Command::Keys(args) => return keys::run(args).await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "tallyhook", &mut script);
                client::output::say(String::from_utf8_lossy(&script));
                return Ok(());
            }
        };
        let stop = shutdown::on_signal()?;
        let settings = Settings::read(source()?, roles)?;
        telemetry::start_logging(&settings);
        let listeners = Listeners::bind(&settings, roles)?;
        supervisor::run(settings, roles, listeners, Default::default(), stop).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commands_are_well_formed() {
        Cli::command().debug_assert();
    }
}
