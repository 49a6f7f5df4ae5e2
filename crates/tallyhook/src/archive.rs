//! `tallyhook archive`.

use crate::{
    client::output::say,
    settings::{Settings, Source},
};
use anyhow::{Result, bail};
use tallyhook_store::Store;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  tallyhook archive detach --config /etc/tallyhook/tallyhook.toml")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Go on with Redis alone. The tables stay, but what only they hold is no longer served
    Detach,
}

pub async fn run(Args { action: Action::Detach }: Args, source: Source) -> Result<()> {
    let store = Store::open(Settings::read(source, &[])?.store).await?;
    let Some(attachment) = store.attachment().await? else { bail!("this installation has no archive") };
    if !store.attach(None).await? {
        let parked = store.totals().await?.parked;
        bail!("{parked} pending deliveries are parked in the archive. Let them drain, or delete their subscriptions");
    }
    say(format!(
        "Detached the archive at {}. Unset TALLYHOOK_ARCHIVE_URL before any role starts again, and restart them all.",
        attachment.address
    ));
    Ok(())
}
