//! `tallyhook archive`.

use crate::{
    client::output::say,
    settings::{Settings, Source},
};
use anyhow::{Context, Result, bail, ensure};
use tallyhook_broker::Broker;
use tallyhook_recovery::loss::{Loss, as_it_is};
use tallyhook_store::{Attachment, Store, unless_recovering};

const NO_ARCHIVE: &str = "this installation has no archive";
const UNCHECKED: &str = "Redis has restarted, and must be checked first. Start Tallyhook with the archive, wait until it \
    is ready, and run this command again";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tallyhook archive detach --config /etc/tallyhook/tallyhook.toml
  tallyhook archive accept-loss --config /etc/tallyhook/tallyhook.toml")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Go on with Redis alone. The tables stay, but what only they hold is no longer served
    Detach,
    /// Go on with a PostgreSQL that has lost data, or with a new one. It says what is lost, and asks first
    AcceptLoss {
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

pub async fn run(Args { action }: Args, source: Source) -> Result<()> {
    let settings = Settings::read(source, &[])?;
    match action {
        Action::Detach => detach(settings).await,
        Action::AcceptLoss { yes } => accept_loss(settings, yes).await,
    }
}

async fn detach(settings: Settings) -> Result<()> {
    let Attachment { id, address } = Store::attachment_of(&settings.store).await?.context(NO_ARCHIVE)?;
    let store = Store::open(settings.store).await?;
    if !unless_recovering(store.attach(None).await)?.context(UNCHECKED)? {
        let parked = store.totals().await?.parked;
        bail!(
            "{parked} pending deliveries are parked in the archive. Let them drain, or delete their subscriptions. If \
             PostgreSQL is lost, run `tallyhook archive accept-loss` with a new one first"
        );
    }
    if let Some(config) = &settings.archive
        && let Err(error) = as_it_is(config, &id, store.epoch()).retire().await
    {
        say(format!("The archive could not be told ({error}). Do not use it again, or Redis may be rebuilt from it."));
    }
    say(format!(
        "Detached the archive at {address}. Unset TALLYHOOK_ARCHIVE_URL before any role starts again, and restart them all."
    ));
    Ok(())
}

async fn accept_loss(settings: Settings, yes: bool) -> Result<()> {
    let config = settings.archive.context("TALLYHOOK_ARCHIVE_URL is not set; it names the archive to go on with")?;
    let Some(loss) = Loss::count(settings.store.clone(), &config, &Broker::new(settings.broker)).await? else {
        ensure!(Store::examine(&settings.store).await?.is_none(), NO_ARCHIVE);
        bail!(
            "Redis is empty, and this archive has nothing to rebuild it from. Restore either from a backup; or, to start \
             over, start Tallyhook, create the subscriptions again, and run `tallyhook doctor --accept-data-loss`"
        );
    };
    if loss.is_nothing() {
        ensure!(!loss.is_uncounted(), UNCHECKED);
        say("The archive has lost nothing that Redis still knows of.");
        return Ok(());
    }
    if loss.is_uncounted() {
        say(
            "Redis has restarted or lost data too, so Tallyhook goes on with whichever of the two has more. What both lack \
             is lost and can never be counted, changes to settings and revocations included, and subscriptions may get a \
             hole. Once Tallyhook is ready again, run this command once more, to count and declare the rest.",
        );
    } else {
        say(format!(
            "{} deliveries of {} subscriptions are lost: {} that were never sent, and {} of history. Their numbers become \
             holes in the feed.{}",
            loss.pending + loss.settled,
            loss.subscriptions(),
            loss.pending,
            loss.settled,
            if loss.copies_again() { " All that Redis has is copied again." } else { "" }
        ));
    }
    if loss.copies_again() {
        say("If this archive is an older copy, it has the payloads that were erased since. Erase those again.");
    }
    if !yes && !is_confirmed(config.address.label())? {
        bail!("nothing was changed");
    }
    loss.accept().await?;
    say(format!(
        "Going on with the archive at {}. Restart any role that has another address for it.",
        config.address.label()
    ));
    Ok(())
}

fn is_confirmed(address: &str) -> Result<bool> {
    say(format!("This cannot be undone, and is wrong if {address} is only a standby. Accept the loss? [y/N]"));
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}
