//! `tallyhook tenants` and `tallyhook portal-link`.

use super::{Api, Common, confirmation::Confirmation, output, segment};
use anyhow::{Context, Result};
use serde_json::{Map, json};

#[derive(clap::Args)]
#[command(after_help = "These need the admin token.

Examples:
  tallyhook tenants set acme --name 'Acme Ltd' --metadata plan=pro
  tallyhook tenants delete acme")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List those that have a subscription, a key or a name (the default)
    List,
    /// Show one
    #[command(alias = "get")]
    Show { id: String },
    /// Replace one's name and metadata
    #[command(alias = "put")]
    Set {
        id: String,
        /// Its name for people
        #[arg(long)]
        name: Option<String>,
        /// A text of your own
        #[arg(long, value_name = "NAME=VALUE")]
        metadata: Vec<String>,
    },
    /// Show or set where one is told of its endpoints' outages
    AlertEmail {
        id: String,
        email: Option<String>,
        /// Send it no mail
        #[arg(long, conflicts_with = "email")]
        remove: bool,
    },
    /// Delete one, with its keys, subscriptions and events
    Delete {
        id: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

pub async fn list(api: &Api, json: bool) -> Result<()> {
    let all = api.list("/v1/tenants", &[], usize::MAX).await?;
    output::list(json, &all, &[("TENANT", "name"), ("NAME", "display_name")], "No tenants.");
    Ok(())
}

pub async fn run(Args { action, common }: Args) -> Result<()> {
    let api = common.api()?;
    let json = common.json;
    let path = |id: &str| format!("/v1/tenants/{}", segment(id));
    match action.unwrap_or(Action::List) {
        Action::List => list(&api, json).await?,
        Action::Show { id } => output::one(json, &api.get(&path(&id)).await?, &["id", "name"]),
        Action::Set { id, name, metadata } => {
            let pairs =
                metadata.iter().map(|pair| pair.split_once('=').map(|(name, value)| (name.into(), value.into())));
            let metadata = pairs.collect::<Option<Map<_, _>>>().context("--metadata takes NAME=VALUE")?;
            output::one(
                json,
                &api.put(&path(&id), &json!({ "name": name, "metadata": metadata })).await?,
                &["id", "name"],
            );
        }
        Action::AlertEmail { id, email, remove } => {
            let path = path(&id) + "/alert-email";
            let reply = match email.is_some() || remove {
                true => api.put(&path, &json!({ "email": email })).await?,
                false => api.get(&path).await?,
            };
            let waiting = reply["unconfirmed"].as_str().map(|email| format!(" {email} has yet to be confirmed."));
            let words = format!("Alerts go to {}.", reply["email"].as_str().unwrap_or("no one"));
            output::done(json, &reply, words + &waiting.unwrap_or_default());
        }
        Action::Delete { id, confirmation } => {
            confirmation.ask(&format!("Delete the tenant `{id}`, with its keys, subscriptions and events?"))?;
            api.delete(&path(&id)).await?;
            output::done(json, &json!({ "deleted": id }), "Deleted.");
        }
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct Link {
    /// How long it lasts [default: 1h]
    #[arg(long, value_name = "DURATION")]
    expires_in: Option<String>,
    /// Let its holder look, but change nothing and see no secret
    #[arg(long)]
    read_only: bool,
    /// A page of yours that the portal links back to
    #[arg(long, value_name = "URL")]
    return_url: Option<String>,
    /// Who will use it, for the audit trail
    #[arg(long, value_name = "NAME")]
    actor: Option<String>,
}

impl Link {
    pub async fn make(self, common: &Common) -> Result<()> {
        let api = common.api()?;
        let Self { expires_in, read_only, return_url, actor } = self;
        let body =
            json!({ "expires_in": expires_in, "read_only": read_only, "return_url": return_url, "actor": actor });
        output::one(common.json, &api.post(&api.of_tenant("portal-links"), &body).await?, &["url"]);
        Ok(())
    }
}
