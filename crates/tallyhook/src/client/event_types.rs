//! `tallyhook event-types`.

use super::{
    Api, Common,
    declarations::{Declaration, read},
    output, segment,
};
use crate::settings::read_text;
use anyhow::{Context, Result};
use serde_json::{json, value::RawValue};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = r#"Changes need the admin token.

Examples:
  tallyhook event-types import types.json
  tallyhook event-types set invoice.paid --description 'An invoice was paid.' --example '{"total": 12}'"#)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them (the default)
    List,
    /// Show one
    #[command(alias = "get")]
    Show { name: String },
    /// Declare one, or replace it
    #[command(alias = "put")]
    Set(Declaration),
    /// Declare all in a file, once all have been checked
    ///
    /// The file is an OpenAPI document with `webhooks`, in JSON or YAML, or what `list --json` prints. It may also be a
    /// list or JSON Lines of {"name", "description", "example"?, "schema"?, "deprecated"?, "group"?}, or one object with
    /// such a member for each name.
    Import { file: PathBuf },
    /// Take one out of the catalog
    Delete { name: String },
}

fn path(name: &str) -> String {
    format!("/v1/event-types/{}", segment(name))
}

impl Declaration {
    async fn send(&self, api: &Api) -> Result<()> {
        api.send(reqwest::Method::PUT, &path(&self.name), Some(serde_json::to_string(self)?)).await.map(drop)
    }
}

pub async fn run(Args { action, common }: Args) -> Result<()> {
    let api = common.api()?;
    let json = common.json;
    match action.unwrap_or(Action::List) {
        Action::List if json => output::as_spelled(&api.list_as_spelled("/v1/event-types", &[], usize::MAX).await?),
        Action::Show { name } if json => {
            output::as_spelled(&RawValue::from_string(api.send(reqwest::Method::GET, &path(&name), None).await?)?);
        }
        Action::List => {
            let columns = [("NAME", "name"), ("DEPRECATED", "deprecated"), ("DESCRIPTION", "description")];
            let hint = "No event types. Declare some with `tallyhook event-types import FILE`.";
            output::list(json, &api.list("/v1/event-types", &[], usize::MAX).await?, &columns, hint);
        }
        Action::Show { name } => output::one(json, &api.get(&path(&name)).await?, &["name", "description", "example"]),
        Action::Set(one) => {
            one.send(&api).await?;
            output::done(json, &json!({ "saved": one.name }), "Saved.");
        }
        Action::Import { file } => {
            let all =
                read(&read_text(&file)?).with_context(|| format!("nothing was imported from {}", file.display()))?;
            for one in &all {
                one.send(&api).await.with_context(|| format!("stopped at {:?}", one.name))?;
            }
            let count = output::count(all.len() as u64, "event type", "event types");
            output::done(json, &json!({ "imported": all.len() }), format!("Imported {count}."));
        }
        Action::Delete { name } => {
            api.delete(&path(&name)).await?;
            output::done(json, &json!({ "deleted": name }), "Deleted.");
        }
    }
    Ok(())
}
