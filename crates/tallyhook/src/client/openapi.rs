//! The event types in an OpenAPI document. It is read as text, so that examples keep their order and spelling.

use anyhow::{Context, Result, bail, ensure};
use serde_json::value::RawValue;
use tallyhook_core::json::{Members, quote, unquote};

const METHODS: [&str; 5] = ["post", "put", "patch", "get", "delete"];
const DATA_KEYWORDS: [&str; 5] = ["example", "examples", "default", "const", "enum"];
const MAPS_OF_SCHEMAS: [&str; 5] = ["properties", "patternProperties", "dependentSchemas", "$defs", "definitions"];
const MOST_HOPS: usize = 32;

fn member<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    Members::of(object)?.set(name)
}

fn items(list: &str) -> Option<Vec<&str>> {
    Some(serde_json::from_str::<Vec<&RawValue>>(list).ok()?.into_iter().map(RawValue::get).collect())
}

fn object(members: impl IntoIterator<Item = (String, String)>) -> String {
    format!(
        "{{{}}}",
        Vec::from_iter(members.into_iter().map(|(name, value)| format!("{}:{value}", quote(&name)))).join(",")
    )
}

/// The name in `$defs` of what a reference points to.
fn definition_name(reference: &str) -> String {
    reference.trim_start_matches("#/").trim_start_matches("components/schemas/").replace(['/', '~', '%'], ".")
}

struct Document<'a>(&'a str);

impl<'a> Document<'a> {
    fn find(&self, reference: &str) -> Result<&'a str> {
        let outside = || format!("{reference:?} is in another file; bundle the document into one first");
        let step = |at: &'a str, name: &str| {
            let name = url::form_urlencoded::parse(name.replace('+', "%2B").as_bytes()).next()?.0.into_owned();
            member(at, &name.replace("~1", "/").replace("~0", "~"))
                .or_else(|| items(at)?.get(name.parse::<usize>().ok()?).copied())
        };
        let found = reference.strip_prefix("#/").with_context(outside)?.split('/').try_fold(self.0, step);
        found.with_context(|| format!("{reference:?} points to nothing"))
    }

    /// What a value stands for, if it is a reference.
    fn follow(&self, mut value: &'a str) -> Result<&'a str> {
        for _ in 0..MOST_HOPS {
            let Some(reference) = member(value, "$ref") else { return Ok(value) };
            value = self.find(&unquote(reference))?;
        }
        bail!("its references go round in a circle")
    }

    fn follow_member(&self, object: &'a str, name: &str) -> Result<Option<&'a str>> {
        member(object, name).map(|value| self.follow(value)).transpose()
    }

    /// A schema that stands alone: all that it refers to is in its `$defs`.
    fn bundle(&self, schema: &'a str) -> Result<String> {
        let mut references = Vec::new();
        let root = relink(schema, &mut references);
        let mut definitions = Vec::new();
        while let Some(reference) = references.get(definitions.len()).cloned() {
            definitions.push((definition_name(&reference), relink(self.find(&reference)?, &mut references)));
        }
        let Some(members) = Members::of(&root).filter(|_| !definitions.is_empty()) else { return Ok(root) };
        let own = members.get("$defs").and_then(Members::of).unwrap_or_default();
        let all = object(spelled(&own).chain(definitions));
        Ok(object(spelled(&members).filter(|(name, _)| name != "$defs").chain([("$defs".into(), all)])))
    }

    fn declaration(&self, item: &'a str) -> Result<String> {
        let item = self.follow(item)?;
        let operation = METHODS.into_iter().find_map(|method| member(item, method)).context("it has no operation")?;
        let content =
            self.follow_member(operation, "requestBody")?.and_then(|body| Members::of(member(body, "content")?));
        let content = content.unwrap_or_default();
        let media =
            content.0.iter().find(|(name, _)| name.get().contains("json")).map_or("{}", |(_, media)| media.get());
        let schema = self.follow_member(media, "schema")?;
        let named = member(media, "examples").and_then(|all| Some(Members::of(all)?.0.first()?.1.get()));
        let named = named.map(|example| self.follow(example)).transpose()?.and_then(|example| member(example, "value"));
        let example = member(media, "example").or(named).or_else(|| member(schema?, "example"));
        let about = [operation, item].into_iter().find_map(|one| member(one, "description").or(member(one, "summary")));
        let group =
            member(operation, "x-svix-group-name").or_else(|| items(member(operation, "tags")?)?.first().copied());
        // Keywords beside a reference count too.
        let with_keywords = member(media, "schema").filter(|own| Members::of(own).is_some_and(|all| all.0.len() > 1));
        let schema = with_keywords.or(schema).map(|schema| self.bundle(schema)).transpose()?;
        let fields = [
            ("description", about.or(Some("\"\""))),
            ("deprecated", member(operation, "deprecated")),
            ("group", group),
            ("example", example),
            ("schema", schema.as_deref()),
        ];
        Ok(object(fields.into_iter().filter_map(|(name, value)| Some((name.into(), value?.into())))))
    }
}

fn spelled(members: &Members<'_>) -> impl Iterator<Item = (String, String)> {
    members.names().zip(members.0.iter().map(|(_, value)| value.get().to_owned()))
}

/// Points a reference to `$defs`, and lists it.
fn link(reference: String, references: &mut Vec<String>) -> String {
    let link = quote(&format!("#/$defs/{}", definition_name(&reference)));
    if !references.contains(&reference) {
        references.push(reference);
    }
    link
}

fn map_members(value: &str, mut change: impl FnMut(&str, &str) -> String) -> String {
    let Some(members) = Members::of(value) else { return value.into() };
    object(spelled(&members).map(|(name, inner)| {
        let changed = change(&name, &inner);
        (name, changed)
    }))
}

/// Does that for every reference in a schema.
fn relink(schema: &str, references: &mut Vec<String>) -> String {
    if let Some(items) = items(schema) {
        return format!("[{}]", Vec::from_iter(items.into_iter().map(|item| relink(item, references))).join(","));
    }
    map_members(schema, |keyword, value| match keyword {
        "$ref" if value.starts_with('"') => link(unquote(value), references),
        // A discriminator's, whose values may also be plain names.
        "mapping" => map_members(value, |_, target| match target.starts_with("\"#/") {
            true => link(unquote(target), references),
            false => target.into(),
        }),
        _ if DATA_KEYWORDS.contains(&keyword) || keyword.starts_with("x-") => value.into(),
        _ if MAPS_OF_SCHEMAS.contains(&keyword) => map_members(value, |_, inner| relink(inner, references)),
        _ => relink(value, references),
    })
}

/// An object with a declaration for each name. `None` if this is no OpenAPI document.
pub(super) fn webhooks(json: &str) -> Result<Option<String>> {
    let Some(root) =
        Members::of(json).filter(|root| root.get("openapi").is_some_and(|version| !version.starts_with('{')))
    else {
        return Ok(None);
    };
    let mut all = Vec::new();
    for webhooks in ["webhooks", "x-webhooks"].into_iter().filter_map(|name| Members::of(root.get(name)?)) {
        for (name, (_, item)) in webhooks.names().zip(&webhooks.0) {
            let declaration =
                Document(json).declaration(item.get()).with_context(|| format!("the webhook {name:?}"))?;
            all.push((name, declaration));
        }
    }
    ensure!(!all.is_empty(), "the OpenAPI document has no `webhooks` or `x-webhooks`");
    Ok(Some(object(all)))
}
