//! `tallyhook doctor`: checks settings and servers, and says how to fix what is wrong.

use crate::{
    client::output::say,
    role::Role,
    settings::{Settings, Source},
};
use anyhow::{Result, bail};
use bytesize::ByteSize;
use std::fmt::Display;
use tallyhook_archive::Archive;
use tallyhook_broker::Broker;
use tallyhook_history as history;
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
            let data = check_redis(&settings, &args, &mut findings).await;
            check_rabbitmq(&settings, &mut findings).await;
            if let Err(error) = check_archive(&settings, matches!(data, Some(Some(_))), &mut findings).await {
                findings.fail(format!("{error}."));
            }
            if let Some(epoch) = data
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

/// Returns what it found of the data, if that could be examined: its epoch, unless there is none.
async fn check_redis(settings: &Settings, args: &Args, findings: &mut Findings) -> Option<Option<String>> {
    let server = match Server::inspect(&settings.store).await {
        Ok(server) => server,
        Err(error) => {
            let fix = if matches!(error, Error::Unfit(_)) {
                ""
            } else {
                " Check TALLYHOOK_REDIS_URL, and that Redis is running."
            };
            findings.fail(format!("{error}.{fix}"));
            return None;
        }
    };
    findings.ok(format!("{} answers.", server.version));
    server.faults.iter().for_each(|fault| findings.fail(fault));
    server.warnings.iter().for_each(|warning| findings.warn(warning));
    if server.faults.is_empty() && server.warnings.is_empty() {
        findings.ok("Redis syncs every write, and evicts nothing.");
    }
    let memory =
        format!("Redis uses {} of a budget of {}.", ByteSize(server.memory.used), ByteSize(server.memory.budget));
    match server.memory.share() < 0.9 {
        true => findings.ok(memory),
        false => findings.warn(format!("{memory} Intake stops when it is full; raise `maxmemory`.")),
    }
    let mut examined = Store::examine(&settings.store).await;
    if examined == Err(Error::Lost) && args.accept_data_loss {
        findings.warn("Marking the lost partitions as empty. Restart every role.");
        examined = async {
            Store::accept_loss(&settings.store).await?;
            Store::examine(&settings.store).await
        }
        .await;
    }
    match &examined {
        Ok(Some(_)) => findings.ok("The data is whole, and the master key opens it."),
        Ok(None) => findings.ok("This namespace is empty; the first start will set it up."),
        Err(error) => findings.fail(format!("{error}.")),
    }
    examined.ok()
}

async fn check_archive(settings: &Settings, has_data: bool, findings: &mut Findings) -> history::Result<()> {
    let recorded = if has_data { Store::attachment_of(&settings.store).await? } else { None };
    let Some(config) = &settings.archive else {
        return recorded.map_or(Ok(()), |_| Err(history::Error::NotConfigured));
    };
    let server = Archive::prepare(config).await?;
    findings.ok(format!("PostgreSQL {} answers, and has the archive's tables.", server.version));
    if !server.syncs {
        findings.warn("PostgreSQL does not sync, so a crash CAN LOSE PARKED EVENTS. Set `fsync = on`.");
    }
    if let Some(other) = recorded.filter(|recorded| recorded.id != server.id) {
        return Err(history::Error::OtherArchive(other.address));
    }
    let extent = Archive::new(config.clone(), &server.id).extent().await?;
    let since = extent.days.first().map(|day| format!(", from {}", day.start().civil().format("%Y-%m-%d")));
    findings.ok(format!("The archive takes {}{}.", ByteSize(extent.bytes), since.unwrap_or_default()));
    Ok(())
}

/// Compares the data in Redis with the sign of it that RabbitMQ keeps.
async fn check_sign(settings: &Settings, epoch: Option<String>, args: &Args, findings: &mut Findings) -> Result<()> {
    let broker = Broker::new(settings.broker.clone());
    if !broker.expects_other_data(epoch.as_deref()).await? {
        return Ok(());
    }
    if args.accept_data_loss {
        broker.adopt(Store::open(settings.store.clone()).await?.epoch()).await?;
        findings.warn("Going on with what Redis holds now. Waiting events go to the subscriptions that it has.");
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
