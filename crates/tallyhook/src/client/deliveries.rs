//! `tallyhook deliveries`, `replay` and `recover`.

use super::{Common, output, time_or_age};
use anyhow::{Result, anyhow, bail};
use serde_json::{Value, json};
use tallyhook_core::{Timestamp, json::Members};

pub(super) const STATUSES: [&str; 4] = ["pending", "delivered", "failed", "skipped"];

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tallyhook deliveries sub_…                   The latest
  tallyhook deliveries sub_… --status failed
  tallyhook deliveries sub_… 42                One, with its attempts and payload")]
pub struct Args {
    /// The subscription's id
    subscription: String,
    /// One delivery's number
    number: Option<u64>,
    /// Only those with this status
    #[arg(long, value_parser = STATUSES, conflicts_with = "number")]
    status: Option<String>,
    /// Only this event's delivery
    #[arg(long, value_name = "ID", conflicts_with = "number")]
    event_id: Option<String>,
    /// Start after this number [default: show the latest]
    #[arg(long, value_name = "NUMBER", conflicts_with = "number")]
    after: Option<u64>,
    /// Only those created since an RFC 3339 time, or since a while ago, like 2h
    #[arg(long, value_parser = time_or_age, conflicts_with = "number")]
    since: Option<Timestamp>,
    /// Only those created until then
    #[arg(long, value_parser = time_or_age, conflicts_with = "number")]
    until: Option<Timestamp>,
    /// How many to show
    #[arg(long, default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    common: Common,
}

pub async fn run(args: Args) -> Result<()> {
    let api = args.common.api()?;
    let json = args.common.json;
    let path = api.of_subscription(&args.subscription, "deliveries");
    if let Some(number) = args.number {
        let text = api.send(reqwest::Method::GET, &format!("{path}/{number}"), None).await?;
        if !json {
            return show(&text);
        }
        output::say(text);
        return Ok(());
    }
    let order = args.after.is_none().then(|| "desc".to_owned());
    let query = [
        ("status", args.status),
        ("event_id", args.event_id),
        ("after", args.after.map(|n| n.to_string())),
        ("since", args.since.map(|time| time.to_string())),
        ("until", args.until.map(|time| time.to_string())),
        ("order", order),
    ];
    let mut all = api.list(&path, &query, args.limit).await?;
    all.sort_by_key(|delivery| delivery["increment_id"].as_u64());
    for delivery in all.iter_mut().filter(|_| !json) {
        let attempts = delivery["attempts"].as_array().cloned().unwrap_or_default();
        delivery["last"] = attempts.last().map_or(Value::Null, |last| last["error"].clone());
        delivery["attempts"] = attempts.len().into();
    }
    let columns = [
        ("#", "increment_id"),
        ("STATUS", "status"),
        ("TYPE", "type"),
        ("EVENT", "event_id"),
        ("CREATED", "created_at"),
        ("ATTEMPTS", "attempts"),
        ("NEXT ATTEMPT", "next_attempt_at"),
        ("LAST ERROR", "last"),
    ];
    output::list(json, &all, &columns, "No deliveries.");
    Ok(())
}

/// Reads the reply member by member, so that the payload is shown as it was spelled.
fn show(text: &str) -> Result<()> {
    let members = Members::of(text).ok_or_else(|| anyhow!("the reply is not a delivery"))?;
    let value = |name: &str| serde_json::from_str::<Value>(members.get(name).unwrap_or_default()).unwrap_or_default();
    let names = ["increment_id", "status", "type", "event_id", "webhook_id", "created_at", "next_attempt_at"];
    output::one(false, &names.iter().map(|name| (*name, value(name))).collect(), &names);
    output::payload(members.get("data").unwrap_or_default());
    let columns =
        [("AT", "at"), ("STATUS", "status_code"), ("MS", "duration_ms"), ("ERROR", "error"), ("RESPONSE", "response")];
    output::list(false, value("attempts").as_array().map_or(&[], Vec::as_slice), &columns, "No attempts yet.");
    Ok(())
}

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("which").required(true).multiple(true),
    after_help = "Examples:
  tallyhook replay sub_… 42
  tallyhook replay sub_… --from 100 --to 200
  tallyhook replay sub_… --status failed --since 2h"
)]
pub struct ReplayArgs {
    /// The subscription's id
    subscription: String,
    /// One delivery's number
    #[arg(group = "which", conflicts_with_all = ["from", "to"])]
    number: Option<u64>,
    /// The first number, included
    #[arg(long, group = "which")]
    from: Option<u64>,
    /// The last number, included
    #[arg(long, group = "which")]
    to: Option<u64>,
    /// Only those with this status
    #[arg(long, group = "which", value_parser = STATUSES)]
    status: Option<String>,
    /// Only those created since an RFC 3339 time, or since a while ago, like 2h
    #[arg(long, group = "which", value_parser = time_or_age)]
    since: Option<Timestamp>,
    /// Only those created until then
    #[arg(long, group = "which", value_parser = time_or_age)]
    until: Option<Timestamp>,
    /// Everything that the log still has
    #[arg(long, group = "which")]
    all: bool,
    #[command(flatten)]
    common: Common,
}

pub async fn replay(args: ReplayArgs) -> Result<()> {
    let api = args.common.api()?;
    let from = args.number.or(args.from);
    let to = args.number.or(args.to);
    let body = json!({ "from": from, "to": to, "status": args.status, "since": args.since, "until": args.until });
    if let Some(number) = args.number {
        // Fails, with the reason, if there is no such delivery.
        api.get(&api.of_subscription(&args.subscription, &format!("deliveries/{number}"))).await?;
    }
    let reply = api.post(&api.of_subscription(&args.subscription, "replay"), &body).await?;
    let is_beyond = async |from| {
        Result::<_>::Ok(
            api.get(&api.of_subscription(&args.subscription, "")).await?["increment_id"].as_u64() < Some(from),
        )
    };
    if let Some(from) = from
        && reply["replayed"] == 0
        && is_beyond(from).await?
    {
        bail!("there is no delivery {from} yet");
    }
    let count = output::count(reply["replayed"].as_u64().unwrap_or(0), "delivery", "deliveries");
    output::done(args.common.json, &reply, format!("Replaying {count}."));
    Ok(())
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  tallyhook recover sub_… --tenant acme")]
pub struct RecoverArgs {
    /// The subscription's id
    subscription: String,
    /// Only those created since an RFC 3339 time, or since a while ago, like 2h
    #[arg(long, value_parser = time_or_age)]
    since: Option<Timestamp>,
    #[command(flatten)]
    common: Common,
}

pub async fn recover(args: RecoverArgs) -> Result<()> {
    let api = args.common.api()?;
    let reply = api.post(&api.of_subscription(&args.subscription, "recover"), &json!({ "since": args.since })).await?;
    let count = output::count(reply["replayed"].as_u64().unwrap_or(0), "delivery", "deliveries");
    output::done(args.common.json, &reply, format!("Sending {count}."));
    Ok(())
}
