//! `tallyhook doctor`: checks settings and servers, and says how to fix what is wrong.

mod data;
mod outbox;

use crate::{
    client::output::say,
    role::Role,
    settings::{Settings, Source},
};
use anyhow::{Result, bail};
use bytesize::ByteSize;
use std::fmt::Display;
use tallyhook_broker::Broker;
use tallyhook_store::{Error, Server, Store};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  tallyhook doctor --config /etc/tallyhook/tallyhook.toml")]
pub struct Args {
    /// Go on without what Redis has lost, be that some partitions or everything
    #[arg(long)]
    accept_data_loss: bool,
}

#[derive(Default)]
struct Findings {
    faults: usize,
}

impl Findings {
    fn ok(&self, what: impl Display) {
        say(format!("ok    {what}"));
    }

    fn warn(&self, what: impl Display) {
        say(format!("WARN  {what}"));
    }

    fn fail(&mut self, what: impl Display) {
        self.faults += 1;
        say(format!("FAIL  {what}"));
    }
}

pub async fn run(args: Args, source: Result<Source>) -> Result<()> {
    let mut findings = Findings::default();
    match source.and_then(|source| Settings::read(source, &Role::ALL)) {
        Ok(settings) => {
            findings.ok("Settings are valid.");
            settings.warnings.iter().for_each(|warning| findings.warn(warning));
            let is_reached = check_redis(&settings, &mut findings).await;
            check_rabbitmq(&settings, &mut findings).await;
            if let Some(config) = &settings.producer.outbox {
                outbox::check(config, &mut findings).await;
            }
            if let Some(mailer) = &settings.ops.mailer {
                match mailer.check().await {
                    Ok(()) => findings.ok("The mail server answers."),
                    Err(error) => findings.fail(format!("No mail can be sent, as {error}. Check TALLYHOOK_SMTP_URL.")),
                }
            }
            if let Some(epoch) = data::check(&settings, &args, is_reached, &mut findings).await
                && let Err(error) = check_sign(&settings, epoch, &args, &mut findings).await
            {
                findings.warn(format!(
                    "Whether the queues belong with this data was not checked: {}",
                    error.to_string().split(':').next().unwrap_or_default()
                ));
            }
        }
        Err(error) => findings.fail(format!("{error:#}")),
    }
    match findings.faults {
        0 => Ok(()),
        1 => bail!("1 check failed"),
        many => bail!("{many} checks failed"),
    }
}

/// False if it does not answer.
async fn check_redis(settings: &Settings, findings: &mut Findings) -> bool {
    let server = match Server::inspect(&settings.store).await {
        Ok(server) => server,
        Err(error) => {
            let fix = if matches!(error, Error::Unfit(_)) {
                ""
            } else {
                " Check TALLYHOOK_REDIS_URL, and that Redis is running."
            };
            findings.fail(format!("{error}.{fix}"));
            return false;
        }
    };
    findings.ok(format!("{} answers.", server.version));
    server.faults.iter().chain(&server.hazards).for_each(|fault| findings.fail(fault));
    server.risks(settings.archive.is_some()).for_each(|warning| findings.warn(warning));
    if server.faults.is_empty() && server.warnings.is_empty() && server.unsynced.is_empty() {
        findings.ok("Redis syncs every write, and evicts nothing.");
    } else if server.faults.is_empty() && settings.archive.is_some() {
        findings.ok("Redis evicts nothing, and with an archive it need not sync.");
    }
    if !server.memory.has_budget() {
        return true;
    }
    let memory =
        format!("Redis uses {} of a budget of {}.", ByteSize(server.memory.used), ByteSize(server.memory.budget));
    match server.memory.share() < 0.9 {
        true => findings.ok(memory),
        false => findings.warn(format!("{memory} Intake stops when it is full; raise `maxmemory`.")),
    }
    true
}

/// Compares the data in Redis with the sign of it that RabbitMQ keeps.
async fn check_sign(settings: &Settings, epoch: Option<String>, args: &Args, findings: &mut Findings) -> Result<()> {
    let broker = Broker::new(settings.broker.clone());
    if !broker.expects_other_data(epoch.as_deref()).await? {
        return Ok(());
    }
    if args.accept_data_loss {
        let store = Store::open(settings.store.clone()).await?;
        store.start_over().await?;
        broker.adopt(store.epoch()).await?;
        findings.warn("Going on with what Redis holds now. Waiting events go to the subscriptions that it has, and those of other tenants to the rejected queue.");
    } else {
        findings.fail(
            "Tallyhook has run on these queues with other data, so Redis was emptied or replaced. Events wait in \
             RabbitMQ. Restore Redis; or, to start over, run this again with --accept-data-loss.",
        );
    }
    Ok(())
}

async fn check_rabbitmq(settings: &Settings, findings: &mut Findings) {
    let broker = Broker::new(settings.broker.clone());
    let version = match broker.version().await {
        Ok(version) => version,
        Err(error) => {
            let fix = "Check the address, user, password and virtual host in TALLYHOOK_AMQP_URL, and that RabbitMQ is running.";
            return findings.fail(format!("{error}. {fix}"));
        }
    };
    let numbers: Vec<u32> = version.split('.').map_while(|part| part.parse().ok()).collect();
    match numbers >= vec![3, 10] {
        true => findings.ok(format!("RabbitMQ {version} answers.")),
        false => findings.fail(format!("RabbitMQ is version {version}; upgrade it to 3.10 or later.")),
    }
    if numbers >= vec![4, 3] {
        findings.warn(
            "From RabbitMQ 4.3, losing the node of the active producer stops intake for 60 s, unless rabbitmq.conf has \
             `consumer_disconnected_timeout = 3000`. That cannot be read from here, and matters only in a cluster.",
        );
    }
    match broker.depths().read().await {
        Ok([events, _, rejected]) => {
            findings.ok(format!("Exchanges and queues are in place; {events} events wait."));
            if rejected > 0 {
                findings.warn(format!("{rejected} messages are in the rejected queue; see `tallyhook rejected`."));
            }
        }
        Err(error) => findings.fail(format!(
            "The queues cannot be declared: {error}. If one exists with other arguments, empty and delete it, or choose \
             another TALLYHOOK_NAMESPACE. The user needs to configure, write and read `{}.*`.",
            settings.broker.namespace
        )),
    }
    if let Err(error @ tallyhook_broker::Error::QueueDown(_)) = broker.check_queues().await {
        findings.fail(format!("{error}. It may hold events, so do not delete it before you have read that."));
    }
    if !settings.producer.bindings.is_empty() {
        match broker.bind(&settings.producer.bindings).await {
            Ok(()) => findings.ok("The application's exchanges are bound."),
            Err(error) => {
                findings.fail(format!("{error}. Declare that exchange, or take it out of TALLYHOOK_BIND_EXCHANGES."))
            }
        }
    }
}
