//! `tallyhook usage`.

use super::{Global, Period, output, segment};
use anyhow::Result;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tallyhook usage
  tallyhook usage --tenant acme --since 2026-01-01 --until 2026-01-31")]
pub struct Args {
    /// Only this tenant's [default: the sum of all]
    #[arg(long)]
    tenant: Option<String>,
    #[command(flatten)]
    period: Period,
    #[command(flatten)]
    global: Global,
}

pub async fn run(Args { tenant, period, global }: Args) -> Result<()> {
    let path = tenant.map_or("/v1/usage".into(), |tenant| format!("/v1/tenants/{}/usage", segment(&tenant)));
    let query = period.query().map(|(name, time)| format!("{name}={}", time.unwrap_or_default())).join("&");
    let reply = global.api()?.get(&format!("{path}?{query}")).await?;
    let columns = [
        ("DAY", "day"),
        ("EVENTS", "events"),
        ("DELIVERED", "delivered"),
        ("FAILED", "failed"),
        ("ATTEMPTS", "attempts"),
        ("BYTES", "bytes"),
        ("REPLAYED", "replayed"),
    ];
    output::list(global.json, reply["data"].as_array().map_or(&[], Vec::as_slice), &columns, "No such day is kept.");
    Ok(())
}
