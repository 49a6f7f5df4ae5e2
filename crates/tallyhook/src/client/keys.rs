//! `tallyhook keys`.

use super::{Common, output, segment};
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
    },
    /// Delete a key
    Delete { id: String },
    /// Make a link that opens the console for this tenant alone
    PortalLink {
        /// How long it lasts [default: 1h]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<String>,
    },
    /// List the tenants that have a key or a subscription
    Tenants,
}

pub async fn run(Args { action, common }: Args) -> Result<()> {
    let (api, json) = (common.api()?, common.json);
    let path = api.of_tenant("keys");
    match action.unwrap_or(Action::List) {
        Action::List => {
            let keys = api.list(&path, &[], usize::MAX).await?;
            output::list(
                json,
                &keys,
                &[("ID", "id"), ("CREATED", "created_at")],
                "No keys. Make one with `tallyhook keys create`.",
            );
        }
        Action::Create { id, secret } => {
            output::one(json, &api.post(&path, &json!({ "id": id, "secret": secret })).await?, &["id", "secret"])
        }
        Action::Delete { id } => {
            api.delete(&format!("{path}/{}", segment(&id))).await?;
            output::done(json, &json!({ "deleted": id }), format!("Deleted {id}."));
        }
        Action::PortalLink { expires_in } => {
            let link = api.post(&api.of_tenant("portal-links"), &json!({ "expires_in": expires_in })).await?;
            output::one(json, &link, &["url"]);
        }
        Action::Tenants => {
            output::list(json, &api.list("/v1/tenants", &[], usize::MAX).await?, &[("TENANT", "name")], "No tenants.");
        }
    }
    Ok(())
}
