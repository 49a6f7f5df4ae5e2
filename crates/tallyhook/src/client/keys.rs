//! `tallyhook keys`.

use super::{Common, output, segment, tenants};
use anyhow::Result;
use serde_json::json;

#[derive(clap::Args)]
#[command(after_help = "These need the admin token.

Examples:
  tallyhook keys create --tenant acme
  tallyhook keys delete key_… --tenant acme")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the tenant's keys (the default)
    List,
    /// Create a key, and print its secret, this once
    Create {
        /// An id of your own, for a client that demands a certain form
        #[arg(long, requires = "secret")]
        id: Option<String>,
        /// A secret of your own
        #[arg(long, requires = "id")]
        secret: Option<String>,
        /// A note for people
        #[arg(long)]
        name: Option<String>,
        /// How long it works [default: for ever]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<String>,
        /// What it may do [default: all three]
        #[arg(long, visible_alias = "scope", value_delimiter = ',', value_parser = ["read", "manage", "publish"])]
        scopes: Option<Vec<String>>,
    },
    /// Delete a key
    Delete { id: String },
    /// The same as `tallyhook portal-link`
    PortalLink(tenants::Link),
    /// The same as `tallyhook tenants`
    Tenants,
}

pub async fn run(Args { action, common }: Args) -> Result<()> {
    let api = common.api()?;
    let json = common.json;
    let path = api.of_tenant("keys");
    match action.unwrap_or(Action::List) {
        Action::List => {
            let keys = api.list(&path, &[], usize::MAX).await?;
            output::list(
                json,
                &keys,
                &[
                    ("ID", "id"),
                    ("CREATED", "created_at"),
                    ("EXPIRES", "expires_at"),
                    ("SCOPES", "scopes"),
                    ("NAME", "name"),
                ],
                &(common.none("keys") + " Make one with `tallyhook keys create`."),
            );
        }
        Action::Create { id, secret, name, expires_in, scopes } => {
            let body = json!({ "id": id, "secret": secret, "name": name, "expires_in": expires_in, "scopes": scopes });
            output::one(json, &api.post(&path, &body).await?, &["id", "secret"])
        }
        Action::Delete { id } => {
            api.delete(&format!("{path}/{}", segment(&id))).await?;
            output::done(json, &json!({ "deleted": id }), format!("Deleted {id}."));
        }
        Action::PortalLink(link) => link.make(&common).await?,
        Action::Tenants => tenants::list(&api, json).await?,
    }
    Ok(())
}
