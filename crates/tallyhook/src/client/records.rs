//! Reads the events that `publish` is given: JSON, or JSON Lines.

use anyhow::{Result, anyhow};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::value::RawValue;
use tallyhook_core::{Event, Invalid, event::Candidate, json};

/// What the command line says about every event.
pub struct Defaults<'a> {
    /// With a type, each value is a payload. Without, each is a record, or a list of records.
    pub kind: Option<&'a str>,
    pub tenant: &'a str,
    pub channels: &'a [String],
    pub max_payload: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Record<'a> {
    #[serde(rename = "type")]
    kind: String,
    #[serde(borrow)]
    data: &'a RawValue,
    id: Option<String>,
    tenant: Option<String>,
    channels: Option<Vec<String>>,
    /// The rest are in what `events show --json` prints.
    #[serde(default)]
    erased: bool,
    #[serde(default)]
    canceled: bool,
    #[serde(default, rename = "created_at")]
    _created_at: IgnoredAny,
    #[serde(default, rename = "deliveries")]
    _deliveries: IgnoredAny,
}

/// Every event with the line that it starts on, or the first fault with its line.
pub fn read(text: &str, defaults: &Defaults<'_>) -> Result<Vec<(usize, Event)>> {
    let mut line = 1;
    let mut counted = 0;
    let mut line_at = |offset: usize| {
        line += text[std::mem::replace(&mut counted, offset)..offset].matches('\n').count();
        line
    };
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<&RawValue>();
    let mut events = Vec::new();
    loop {
        let start = text.len() - text[values.byte_offset()..].trim_start().len();
        let Some(value) = values.next() else { return Ok(events) };
        let value = value.map_err(|error| anyhow!("line {}: the record is not JSON: {error}", line_at(start)))?;
        let listed = defaults.kind.is_none() && value.get().starts_with('[');
        for item in if listed { serde_json::from_str(value.get())? } else { vec![value] } {
            let line = line_at(item.get().as_ptr().addr() - text.as_ptr().addr());
            events.push((line, event(item.get(), defaults).map_err(|fault| anyhow!("line {line}: {fault}"))?));
        }
    }
}

fn event(value: &str, defaults: &Defaults<'_>) -> Result<Event, Invalid> {
    let check = |kind, tenant, id, channels, payload: &str| {
        let event =
            Candidate { tenant: Some(tenant), id, kind, body: payload.as_bytes(), channels, ..Candidate::default() };
        let event = event.check(defaults.max_payload)?;
        tallyhook_dialects::check(&event)?;
        Ok(event)
    };
    if let Some(kind) = defaults.kind {
        return check(kind, defaults.tenant, None, defaults.channels, value);
    }
    let record: Record<'_> = json::read(value).map_err(|fault| {
        Invalid::new(
            fault.field,
            format!("{}. Without a TYPE, each record is {{\"type\": …, \"data\": …}}", fault.cause),
        )
    })?;
    Invalid::unless(!record.canceled, "data", "is that of a canceled event")?;
    Invalid::unless(!record.erased, "data", "has been erased")?;
    check(
        &record.kind,
        record.tenant.as_deref().unwrap_or(defaults.tenant),
        record.id.as_deref(),
        record.channels.as_deref().unwrap_or(defaults.channels),
        record.data.get(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_as(kind: Option<&str>, text: &str) -> Result<Vec<(usize, String)>, String> {
        let events = read(text, &Defaults { kind, tenant: "t", channels: &[], max_payload: 100 })
            .map_err(|error| error.to_string())?;
        Ok(events.into_iter().map(|(line, event)| (line, event.payload)).collect())
    }

    #[test]
    fn lines_documents_and_lists_all_work() {
        assert_eq!(read_as(Some("x"), "1.50\r\n\r\n[\n2]\n"), Ok(vec![(1, "1.50".into()), (3, "[\n2]".into())]));
        let listed = "[{\"type\":\"a\",\"data\":1},\n {\"type\":\"b\",\"data\":null}]";
        assert_eq!(read_as(None, listed), Ok(vec![(1, "1".into()), (2, "null".into())]));
    }

    #[test]
    fn a_fault_names_the_line_where_its_record_starts() {
        assert!(read_as(Some("x"), "{}\n\n{\"a\":1\n{}").unwrap_err().starts_with("line 3: the record is not JSON"));
        assert!(
            read_as(None, "{\"type\":\"a\",\"data\":1}\n{\"data\":1}")
                .unwrap_err()
                .starts_with("line 2: type: is required")
        );
    }
}
