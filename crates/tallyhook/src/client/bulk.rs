//! `tallyhook bulk`.

use super::{Api, Global, deliveries::STATUSES, output, segment, time_or_age};
use anyhow::Result;
use serde_json::{Value, json};
use std::time::Duration;
use tallyhook_core::{Timestamp, text::printable};

const LOOK_EVERY: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tallyhook bulk replay --since 2h --status failed --dry-run
  tallyhook bulk cancel --type invoice.paid --since 30m --wait
  tallyhook bulk stop bulk_…")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    global: Global,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the latest (the default)
    List,
    /// Send deliveries again, in every tenant
    Replay {
        /// Only events of this type
        #[arg(long = "type", value_name = "TYPE")]
        kind: Option<String>,
        /// Only deliveries with this status [default: any, delivered ones too]
        #[arg(long, value_parser = STATUSES)]
        status: Option<String>,
        #[command(flatten)]
        scope: Scope,
    },
    /// Keep events that were published by mistake from ever being sent
    Cancel {
        /// Their type
        #[arg(long = "type", value_name = "TYPE")]
        kind: String,
        #[command(flatten)]
        scope: Scope,
    },
    /// Show one's progress
    Show { id: String },
    /// Stop one
    Stop { id: String },
}

#[derive(clap::Args)]
struct Scope {
    /// Events created since an RFC 3339 time, or since a while ago, like 2h
    #[arg(long, value_parser = time_or_age)]
    since: Timestamp,
    /// And until such a time [default: now]
    #[arg(long, value_parser = time_or_age)]
    until: Option<Timestamp>,
    /// Only this tenant's [default: all]
    #[arg(long)]
    tenant: Option<String>,
    /// Only count
    #[arg(long)]
    dry_run: bool,
    /// Wait until it is over
    #[arg(long)]
    wait: bool,
}

fn path_of(id: &str) -> String {
    format!("/v1/bulk/{}", segment(id))
}

async fn start(api: &Api, path: &str, mut body: Value, scope: Scope) -> Result<Value> {
    body["since"] = json!(scope.since);
    body["until"] = json!(scope.until);
    body["tenant"] = json!(scope.tenant);
    body["dry_run"] = json!(scope.dry_run);
    let mut bulk = api.post(path, &body).await?;
    while (scope.wait || scope.dry_run) && bulk["ended_at"].is_null() {
        tokio::time::sleep(LOOK_EVERY).await;
        bulk = api.get(&path_of(bulk["id"].as_str().unwrap_or_default())).await?;
    }
    Ok(bulk)
}

pub async fn run(Args { action, global }: Args) -> Result<()> {
    let api = global.api()?;
    let mut shown = match action.unwrap_or(Action::List) {
        Action::List => {
            let reply = api.get("/v1/bulk").await?;
            let columns = [
                ("ID", "id"),
                ("ACTION", "action"),
                ("DRY RUN", "dry_run"),
                ("STATE", "state"),
                ("COUNT", "count"),
                ("TYPE", "type"),
                ("TENANT", "tenant"),
                ("CREATED", "created_at"),
            ];
            output::list(
                global.json,
                reply["data"].as_array().map_or(&[], Vec::as_slice),
                &columns,
                "No bulk actions.",
            );
            return Ok(());
        }
        Action::Replay { kind, status, scope } => {
            start(&api, "/v1/replay", json!({ "type": kind, "status": status }), scope).await?
        }
        Action::Cancel { kind, scope } => start(&api, "/v1/cancel", json!({ "type": kind }), scope).await?,
        Action::Show { id } => api.get(&path_of(&id)).await?,
        Action::Stop { id } => api.post(&format!("{}/stop", path_of(&id)), &json!({})).await?,
    };
    let warning = if global.json { shown["warning"].clone() } else { shown["warning"].take() };
    output::one(global.json, &shown, &["id", "action", "dry_run", "state", "count"]);
    if let Some(warning) = warning.as_str() {
        eprintln!("Warning: {}.", printable(warning));
    }
    Ok(())
}
