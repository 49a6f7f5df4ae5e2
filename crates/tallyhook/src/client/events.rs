//! `tallyhook events`.

use super::{Common, output, segment, time_or_age};
use anyhow::{Context, Result};
use serde_json::{Value, json};
use tallyhook_core::{Timestamp, json::Members};

#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "Examples:
  tallyhook events --tenant acme --type 'invoice.*' --since 2h
  tallyhook events show inv-1 --tenant acme"
)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    search: Search,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Search {
    /// Only this type; * matches any run of characters
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    /// Only those with this channel
    #[arg(long)]
    channel: Option<String>,
    /// Only those created since an RFC 3339 time, or since a while ago, like 2h
    #[arg(long, value_parser = time_or_age)]
    since: Option<Timestamp>,
    /// Only those created until then
    #[arg(long, value_parser = time_or_age)]
    until: Option<Timestamp>,
    /// How many to show
    #[arg(long, default_value_t = 50)]
    limit: usize,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, newest first (the default)
    List(Search),
    /// Show one with its deliveries, by its id or a Webhook-Id
    #[command(alias = "get")]
    Show { id: String },
    /// Erase one's payload, and the responses to it
    Erase { id: String },
}

pub async fn run(Args { action, search, common }: Args) -> Result<()> {
    let api = common.api()?;
    let json = common.json;
    let path = api.of_tenant("events");
    match action.unwrap_or(Action::List(search)) {
        Action::List(Search { kind, channel, since, until, limit }) => {
            let [since, until] = [since, until].map(|time| time.map(|time| time.to_string()));
            let found = api
                .list(&path, &[("type", kind), ("channel", channel), ("since", since), ("until", until)], limit)
                .await?;
            let columns = [("ID", "id"), ("TYPE", "type"), ("CREATED", "created_at"), ("CHANNELS", "channels")];
            output::list(json, &found, &columns, &common.none("events"));
        }
        Action::Show { id } => {
            let text = api.send(reqwest::Method::GET, &format!("{path}/{}", segment(&id)), None).await?;
            if json { output::say(text) } else { show(&text)? }
        }
        Action::Erase { id } => {
            api.delete(&format!("{path}/{}/payload", segment(&id))).await?;
            output::done(json, &json!({ "erased": id }), "The payload is erased.");
        }
    }
    Ok(())
}

/// Reads the reply member by member, so that the payload is shown as it was spelled.
fn show(text: &str) -> Result<()> {
    let members = Members::of(text).context("the reply is not an event")?;
    let value = |name: &str| serde_json::from_str::<Value>(members.get(name).unwrap_or_default()).unwrap_or_default();
    let names = ["id", "type", "created_at", "channels"];
    output::one(false, &names.iter().map(|name| (*name, value(name))).collect(), &names);
    output::payload(if value("erased") == true {
        "The payload is erased."
    } else {
        members.get("data").unwrap_or_default()
    });
    let columns = [("SUBSCRIPTION", "subscription_id"), ("#", "increment_id"), ("STATUS", "status")];
    output::list(
        false,
        value("deliveries").as_array().map_or(&[], Vec::as_slice),
        &columns,
        "It matched no subscription.",
    );
    Ok(())
}
