//! The subscription form. It is turned into the API's own JSON, so both give the same errors.

use super::merge::Values;
use crate::{
    fault::{Fault, Result},
    input::Fields,
};
use serde_json::{Map, Value, json, value::RawValue};
use tallyhook_core::{draft::Draft, headers, json};
use tallyhook_dialects::{Dialect, Shape};

const TEXTS: [&str; 6] = ["url", "secret", "description", "filter", "on_exhausted", "timeout"];
const NUMBERS: [&str; 4] = ["max_in_flight", "rate_limit", "batch.max_events", "batch.max_bytes"];
const GROUPS: [&str; 4] = ["options", "batch", "oauth2", "tls"];

const OTHERS: [&str; 6] = ["topics", "channels", "retry", "headers", "ordered", "feed_only"];

/// A field has its name in the API, with a dot for nesting.
fn is_field(name: &str) -> bool {
    match name.split_once('.') {
        Some((group, _)) => GROUPS.contains(&group),
        None => TEXTS.iter().chain(&NUMBERS).chain(&OTHERS).any(|known| *known == name),
    }
}

/// `None` if it is empty.
pub(super) fn json_field(values: &Values, name: &str) -> Result<Option<Box<RawValue>>> {
    let not_json = |why: serde_json::Error| {
        Fault::invalid(name, format!("is not JSON. Look at line {}, column {}", why.line(), why.column()))
    };
    let text = values.get(name).filter(|text| !text.trim().is_empty());
    text.map(|text| serde_json::from_str(text)).transpose().map_err(not_json)
}

/// The form's values for a subscription as the API shows it.
pub(super) fn values_of(view: &Value) -> Values {
    let text = |value: &Value| match value {
        Value::Null | Value::Bool(false) => String::new(),
        Value::String(text) => text.clone(),
        other => format!("{other:#}"),
    };
    let joined =
        |name: &str, between| view[name].as_array().into_iter().flatten().map(text).collect::<Vec<_>>().join(between);
    let mut values: Values =
        view.as_object().into_iter().flatten().map(|(name, value)| (name.clone(), text(value))).collect();
    for group in GROUPS {
        values.extend(
            view[group].as_object().into_iter().flatten().map(|(name, value)| (format!("{group}.{name}"), text(value))),
        );
    }
    let retry = Some(joined("retry", ", ")).filter(|delays| !delays.is_empty()).unwrap_or("none".into());
    let headers = headers::to_lines(&serde_json::from_value(view["headers"].clone()).unwrap_or_default());
    values.extend([("topics".into(), joined("topics", "\n")), ("retry".into(), retry), ("headers".into(), headers)]);
    values.insert("channels".into(), joined("channels", ", "));
    if view.get("url").is_some_and(Value::is_null) {
        values.insert("feed_only".into(), "true".into());
    }
    values.retain(|name, _| is_field(name));
    values
}

/// The types that are ticked join those that are typed.
pub(super) fn posted(form: &Fields) -> Values {
    let mut values: Values = form.0.iter().map(|(name, text)| (name.clone(), text.replace("\r\n", "\n"))).collect();
    let typed = values.remove("topics").unwrap_or_default();
    values.insert("topics".into(), form.all("picked").chain(typed.lines()).collect::<Vec<_>>().join("\n"));
    values.retain(|name, _| is_field(name));
    values
}

/// An empty field is its default. `old_topics` stay whole even if they hold a comma.
pub(super) fn draft(values: &Values, dialect: &dyn Dialect, old_topics: &[String]) -> Result<Draft> {
    let given = |name: &str| values.get(name).map(|text| text.trim()).filter(|text| !text.is_empty());
    let mut body: Value = GROUPS.iter().chain(&TEXTS).chain(&NUMBERS[..2]).map(|name| (*name, Value::Null)).collect();
    for (name, whole) in values.iter().filter(|(name, _)| given(name).is_some()) {
        let text = whole.trim();
        let place = name.split_once('.');
        let shape = place
            .and_then(|(_, option)| dialect.profile().options.iter().find(|choice| choice.name == option))
            .map(|choice| choice.shape);
        let value = match name.as_str() {
            name if NUMBERS.contains(&name) => {
                Value::Number(text.parse().map_err(|_| Fault::invalid(name, "must be a number"))?)
            }
            "oauth2.credentials_in_body" => true.into(),
            name if shape == Some(Shape::Object) => serde_json::from_str::<Map<_, _>>(text)
                .map_err(|_| Fault::invalid(name, r#"must be a JSON object, like {"name": "value"}"#))?
                .into(),
            _ if shape == Some(Shape::Template) => whole.as_str().into(),
            _ => text.into(),
        };
        match place {
            Some((group, member)) if GROUPS.contains(&group) => body[group][member] = value,
            None if TEXTS.contains(&&**name) || NUMBERS.contains(&&**name) => body[name] = value,
            _ => {}
        }
    }
    let split = |line: &str| match old_topics.iter().any(|old| old == line) {
        true => vec![line.to_owned()],
        false => line.split(',').map(str::trim).filter(|topic| !topic.is_empty()).map(str::to_owned).collect(),
    };
    body["topics"] = json!(given("topics").map(|text| text.lines().flat_map(split).collect::<Vec<_>>()));
    body["channels"] =
        json!(given("channels").map(|text| text.split([',', ' ']).filter(|one| !one.is_empty()).collect::<Vec<_>>()));
    body["retry"] = json!(
        given("retry").map(|text| text.split([',', ' ']).filter(|one| !["", "none"].contains(one)).collect::<Vec<_>>())
    );
    body["headers"] = json!(headers::from_lines(given("headers").unwrap_or_default(), "headers")?);
    (body["ordered"], body["dialect"]) = (given("ordered").is_some().into(), dialect.name().into());
    // An empty URL is refused, since it may only have been forgotten.
    body["url"] = match (given("feed_only"), given("url")) {
        (None, url) => url.unwrap_or_default().into(),
        (Some(_), None) => Value::Null,
        (Some(_), Some(_)) => return Err(Fault::invalid("url", "must be empty while \"No public URL\" is ticked")),
    };
    Ok(json::read(&body.to_string())?)
}
