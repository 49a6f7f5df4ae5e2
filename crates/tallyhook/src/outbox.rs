//! `tallyhook outbox`.

use crate::{
    client::output::say,
    settings::{Source, read_outbox_table},
};
use anyhow::Result;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  tallyhook outbox schema | psql \"$DATABASE_URL\"")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the table's definition, for your own migrations. TALLYHOOK_OUTBOX_TABLE gives it another name
    Schema,
}

pub fn run(Args { action: Action::Schema }: Args, mut source: Source) -> Result<()> {
    let table = read_outbox_table(&mut source);
    source.check()?;
    say(table.definition().trim_end());
    Ok(())
}
