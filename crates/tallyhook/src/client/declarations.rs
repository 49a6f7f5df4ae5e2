//! Event types as a file declares them.

use super::{openapi, yaml};
use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::value::RawValue;
use std::collections::HashSet;
use tallyhook_core::{
    catalog::{EventType, Schemas},
    json::Members,
};

#[derive(clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Declaration {
    #[serde(default, skip_serializing)]
    pub name: String,
    /// What it means, and when it is sent
    #[arg(long)]
    description: String,
    /// A payload, as JSON
    #[arg(long, value_parser = |text: &str| RawValue::from_string(text.into()))]
    example: Option<Box<RawValue>>,
    /// A JSON Schema
    #[arg(long, value_parser = |text: &str| RawValue::from_string(text.into()))]
    schema: Option<Box<RawValue>>,
    /// Stop offering it to new subscriptions
    #[arg(long)]
    #[serde(default)]
    deprecated: bool,
    /// The heading to list it under [default: the first word of its name]
    #[arg(long)]
    group: Option<String>,
    #[arg(skip)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    archived: bool,
    #[arg(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    schemas: Option<Schemas>,
    #[arg(skip)]
    #[serde(default, skip_serializing, rename = "created_at")]
    _created_at: IgnoredAny,
    #[arg(skip)]
    #[serde(default, skip_serializing, rename = "updated_at")]
    _updated_at: IgnoredAny,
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

pub(super) fn read(text: &str) -> Result<Vec<Declaration>> {
    // YAML may start with a bracket too, but seldom quotes its first key.
    let first = text.trim_start_matches(|c: char| c.is_whitespace() || c == '{' || c == '[');
    let is_json =
        first.is_empty() || (text.trim_start().starts_with(['{', '[']) && !first.starts_with(char::is_alphabetic));
    let json = if is_json { text.to_owned() } else { yaml::to_json(text)? };
    let json = openapi::webhooks(&json)?.unwrap_or(json);
    let mut names = HashSet::new();
    let one = |(index, (name, text)): (usize, (Option<String>, &str))| {
        let which = name.as_ref().map_or((index + 1).to_string(), |name| format!("{name:?}"));
        let at = |cause: String| anyhow!("event type {which}: {cause}");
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
        let whole = whole.compacted();
        whole.check().map_err(|bad| at(bad.to_string()))?;
        ensure!(names.insert(whole.name), at(format!("{name:?} is in the file twice")));
        Ok(one)
    };
    let all: Vec<_> = split(&json)?.into_iter().enumerate().map(one).collect::<Result<_>>()?;
    ensure!(!all.is_empty(), "the file has no event types");
    Ok(all)
}

#[cfg(test)]
mod tests {
    fn names(text: &str) -> Result<Vec<String>, String> {
        super::read(text).map(|all| all.into_iter().map(|one| one.name).collect()).map_err(|error| error.to_string())
    }

    const DOCUMENT: &str = r##"
openapi: 3.1.0
x-base: &base
  deprecated: true
  summary: From the anchor
webhooks:
  invoice.paid:
    post:
      <<: *base
      description: An invoice was paid.
      tags: [Billing]
      requestBody: { $ref: "#/components/requestBodies/Paid" }
  ping:
    post: {}
components:
  requestBodies:
    Paid:
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Invoice" }
          examples:
            usual: { value: { z: 1.10, a: no } }
  schemas:
    Invoice: { type: object, properties: { line: { $ref: "#/components/schemas/Line" } } }
    Line: { properties: { parent: { $ref: "#/components/schemas/Line" } } }
"##;

    #[test]
    fn an_openapi_document_gives_its_webhooks() {
        for text in [DOCUMENT.to_owned(), super::yaml::to_json(DOCUMENT).unwrap()] {
            let all = super::read(&text).unwrap();
            let paid = &all[0];
            assert_eq!(
                (&*paid.name, &*paid.description, paid.deprecated),
                ("invoice.paid", "An invoice was paid.", true)
            );
            assert_eq!((paid.group.as_deref(), &*all[1].name), (Some("Billing"), "ping"));
            assert_eq!(paid.example.as_ref().unwrap().get(), r#"{"z":1.10,"a":"no"}"#);
            let line = r##"{"$ref":"#/$defs/Line"}"##;
            let schema = format!(
                r#"{{"type":"object","properties":{{"line":{line}}},"$defs":{{"Line":{{"properties":{{"parent":{line}}}}}}}}}"#
            );
            assert_eq!(paid.schema.as_ref().unwrap().get(), schema);
        }
        assert!(names("openapi: 3.0.3\npaths: {}").unwrap_err().contains("no `webhooks`"));
    }

    #[test]
    fn a_schema_keeps_its_own_keywords_its_mappings_and_its_examples() {
        let document = r##"{ openapi: 3.1.0, components: { schemas: { A: {}, B: {} } },
            webhooks: { a: { post: { requestBody: { content: { application/json: { schema: {
                $ref: "#/components/schemas/A", example: { $ref: other, n: +1.10 },
                discriminator: { mapping: { b: "#/components/schemas/B" } } } } } } } } } }"##;
        let schema = r##"{"$ref":"#/$defs/A","example":{"$ref":"other","n":1.10},"discriminator":{"mapping":{"b":"#/$defs/B"}},"$defs":{"A":{},"B":{}}}"##;
        assert_eq!(super::read(document).unwrap()[0].schema.as_ref().unwrap().get(), schema);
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
