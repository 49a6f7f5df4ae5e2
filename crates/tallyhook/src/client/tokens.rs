//! `tallyhook tokens`.

use super::{Global, output, segment};
use anyhow::Result;
use serde_json::json;

#[derive(clap::Args)]
#[command(after_help = "These need an admin token.

Examples:
  tallyhook tokens create 'Support desk' --role support --expires-in 90d
  tallyhook tokens delete tok_…")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    global: Global,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them (the default)
    List,
    /// Create one, and print its secret, this once
    Create {
        /// Whose it is, or what it is for
        name: String,
        /// What it may do
        #[arg(long, value_parser = ["admin", "support", "publish"])]
        role: String,
        /// How long it works [default: for ever]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<String>,
    },
    /// Delete one, with the sign-ins and portal links that were made with it
    Delete { id: String },
}

pub async fn run(Args { action, global }: Args) -> Result<()> {
    let api = global.api()?;
    let json = global.json;
    match action.unwrap_or(Action::List) {
        Action::List => {
            let tokens = api.list("/v1/tokens", &[], usize::MAX).await?;
            let columns = [
                ("ID", "id"),
                ("ROLE", "role"),
                ("CREATED", "created_at"),
                ("EXPIRES", "expires_at"),
                ("NAME", "name"),
            ];
            output::list(json, &tokens, &columns, "No named tokens. Make one with `tallyhook tokens create`.");
        }
        Action::Create { name, role, expires_in } => {
            let body = json!({ "name": name, "role": role, "expires_in": expires_in });
            output::one(json, &api.post("/v1/tokens", &body).await?, &["id", "secret"]);
        }
        Action::Delete { id } => {
            api.delete(&format!("/v1/tokens/{}", segment(&id))).await?;
            output::done(json, &json!({ "deleted": id }), format!("Deleted {id}."));
        }
    }
    Ok(())
}
