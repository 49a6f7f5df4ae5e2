//! `tallyhook pause` and `tallyhook resume`.

use super::{Global, output};
use anyhow::Result;
use serde_json::{Value, json};

#[derive(clap::Args)]
#[command(after_help = "For one subscription, use `tallyhook subscriptions pause`.")]
pub struct Args {
    /// Only tell whether it is paused
    #[arg(long)]
    status: bool,
    #[command(flatten)]
    global: Global,
}

fn show(global: &Global, reply: &Value) {
    let words = match reply["since"].as_str() {
        Some(since) => format!("All sending has been paused since {since}. `tallyhook resume` ends that."),
        None => "Sending is not paused.".into(),
    };
    output::done(global.json, reply, words);
}

pub async fn pause(Args { status, global }: Args) -> Result<()> {
    let api = global.api()?;
    let reply = if status { api.get("/v1/pause").await? } else { api.post("/v1/pause", &json!({})).await? };
    show(&global, &reply);
    Ok(())
}

pub async fn resume(global: Global) -> Result<()> {
    show(&global, &global.api()?.post("/v1/resume", &json!({})).await?);
    Ok(())
}
