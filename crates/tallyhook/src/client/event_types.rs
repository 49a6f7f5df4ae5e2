//! `tallyhook event-types`.

use super::{Api, Common, output, segment};
use crate::settings::read_text;
use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};
use std::{collections::HashSet, path::PathBuf};
use tallyhook_core::{catalog::EventType, json::Members};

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
    /// The file is a JSON list or JSON Lines of {"name", "description", "example"?, "schema"?, "deprecated"?, "group"?},
    /// or one object with such a member for each name.
    Import { file: PathBuf },
    /// Take one out of the catalog
    Delete { name: String },
}

#[derive(clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Declaration {
    #[serde(default, skip_serializing)]
    name: String,
    /// What it means, and when it is sent
    #[arg(long)]
    description: String,
    /// A payload, as JSON
    #[arg(long, value_parser = |text: &str| RawValue::from_string(text.into()))]
    example: Option<Box<RawValue>>,
    /// A JSON Schema
    #[arg(long, value_parser = |text: &str| serde_json::from_str::<Value>(text))]
    schema: Option<Value>,
    /// Stop offering it to new subscriptions
    #[arg(long)]
    #[serde(default)]
    deprecated: bool,
    /// The heading to list it under [default: the first word of its name]
    #[arg(long)]
    group: Option<String>,
}

fn path(name: &str) -> String {
    format!("/v1/event-types/{}", segment(name))
}

impl Declaration {
    async fn send(&self, api: &Api) -> Result<()> {
        api.send(reqwest::Method::PUT, &path(&self.name), Some(serde_json::to_string(self)?)).await.map(drop)
    }
}

/// Each declaration's text, with its name if that stands outside it.
fn split(text: &str) -> Result<Vec<(Option<String>, &str)>> {
    let mut all = Vec::new();
    for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let value = value.context("the file is not JSON")?.get();
        match Members::of(value) {
            Some(members) if members.0.iter().all(|(_, inner)| inner.get().starts_with('{')) => {
                all.extend(members.names().map(Some).zip(members.0.iter().map(|(_, inner)| inner.get())));
            }
            Some(_) => all.push((None, value)),
            None => {
                let listed: Vec<&RawValue> =
                    serde_json::from_str(value).context("the file is not a list of event types")?;
                all.extend(listed.into_iter().map(|one| (None, one.get())));
            }
        }
    }
    Ok(all)
}

fn read(text: &str) -> Result<Vec<Declaration>> {
    let mut names = HashSet::new();
    let one = |(index, (name, text)): (usize, (Option<String>, &str))| {
        let at = |cause: String| anyhow!("event type {}: {cause}", index + 1);
        let mut one: Declaration = tallyhook_core::json::read(text).map_err(|bad| at(bad.to_string()))?;
        one.name = name.unwrap_or(one.name);
        let Declaration { name, description, example, schema, .. } = &one;
        let whole = EventType {
            name: name.clone(),
            description: description.clone(),
            example: example.clone(),
            schema: schema.clone(),
            ..EventType::default()
        };
        whole.check().map_err(|bad| at(bad.to_string()))?;
        ensure!(names.insert(whole.name), at(format!("{name:?} is in the file twice")));
        Ok(one)
    };
    let all: Vec<_> = split(text)?.into_iter().enumerate().map(one).collect::<Result<_>>()?;
    ensure!(!all.is_empty(), "the file has no event types");
    Ok(all)
}

pub async fn run(Args { action, common }: Args) -> Result<()> {
    let api = common.api()?;
    let json = common.json;
    match action.unwrap_or(Action::List) {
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

#[cfg(test)]
mod tests {
    fn names(text: &str) -> Result<Vec<String>, String> {
        super::read(text).map(|all| all.into_iter().map(|one| one.name).collect()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_file_may_be_a_list_or_lines_or_an_object_by_name() {
        let a = r#"{"name":"a","description":""}"#;
        let b = r#"{"name":"b","description":"","example":{}}"#;
        let by_name = r#"{"a":{"description":""},"b":{"description":""}}"#;
        for text in [&format!("[{a},{b}]"), &format!("{a}\r\n{b}\r\n"), by_name] {
            assert_eq!(names(text), Ok(vec!["a".into(), "b".into()]));
        }
        assert_eq!(names(&format!("{a}{a}")), Err("event type 2: \"a\" is in the file twice".into()));
        assert_eq!(names(r#"[{"name":"a"}]"#), Err("event type 1: description: is required".into()));
    }
}
