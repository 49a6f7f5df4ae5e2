//! `tallyhook rejected`.

use super::{Common, output};
use anyhow::{Result, ensure};
use serde_json::json;

#[derive(clap::Args)]
#[command(after_help = "These need the admin token, and cover every tenant.

Examples:
  tallyhook rejected
  tallyhook rejected republish --all        After raising TALLYHOOK_MAX_PAYLOAD, say
  tallyhook rejected discard rej_…")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the newest 1000, with their reasons (the default)
    List,
    /// Publish them again; those still bad come back
    Republish(Selection),
    /// Drop them for good
    Discard(Selection),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Selection {
    ids: Vec<String>,
    /// Every message in the queue, listed or not
    #[arg(long)]
    all: bool,
}

pub async fn run(Args { action, common }: Args) -> Result<()> {
    let api = common.api()?;
    let (route, verb, Selection { ids, all }) = match action.unwrap_or(Action::List) {
        Action::Republish(selection) => ("republish", "Republished", selection),
        Action::Discard(selection) => ("discard", "Discarded", selection),
        Action::List => {
            let columns = [
                ("ID", "id"),
                ("AT", "at"),
                ("TENANT", "tenant"),
                ("TYPE", "type"),
                ("BYTES", "bytes"),
                ("REASON", "reason"),
            ];
            output::list(
                common.json,
                &api.list("/v1/rejected", &[], usize::MAX).await?,
                &columns,
                "Nothing has been rejected.",
            );
            return Ok(());
        }
    };
    let reply = api.post(&format!("/v1/rejected/{route}"), &json!({ "ids": (!all).then_some(&ids) })).await?;
    let count = reply["count"].as_u64().unwrap_or(0);
    output::done(common.json, &reply, format!("{verb} {}.", output::count(count, "message", "messages")));
    ensure!(count >= ids.len() as u64, "only {count} of the {} were in the rejected queue", ids.len());
    Ok(())
}
