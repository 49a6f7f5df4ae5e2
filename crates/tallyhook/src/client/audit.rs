//! `tallyhook audit`.

use super::{Global, Period, output};
use anyhow::Result;

#[derive(clap::Args)]
#[command(after_help = "It needs an admin token.

Examples:
  tallyhook audit --tenant acme --since 2d
  tallyhook audit --actor 'Support desk'")]
pub struct Args {
    /// Only those about this tenant
    #[arg(long)]
    tenant: Option<String>,
    /// Only those by this token, key or portal link, given by its id or its name
    #[arg(long)]
    actor: Option<String>,
    #[command(flatten)]
    period: Period,
    /// How many to show
    #[arg(long, default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    global: Global,
}

pub async fn run(Args { tenant, actor, period, limit, global }: Args) -> Result<()> {
    let query = [[("tenant", tenant), ("actor", actor)], period.query()].concat();
    let entries = global.api()?.list("/v1/audit", &query, limit).await?;
    let columns = [
        ("AT", "at"),
        ("ACTOR", "actor"),
        ("NAME", "actor_name"),
        ("ADDRESS", "address"),
        ("ACTION", "action"),
        ("TENANT", "tenant"),
        ("OBJECT", "object"),
        ("FIELDS", "fields"),
    ];
    output::list(global.json, &entries, &columns, "No entries.");
    Ok(())
}
