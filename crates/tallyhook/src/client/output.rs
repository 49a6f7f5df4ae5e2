//! Tables for people, JSON for scripts.

use comfy_table::Table;
use serde_json::Value;
use std::{fmt::Display, io::Write};
use tallyhook_core::text::{printable, printable_lines};

/// Prints a line. A reader that has gone, like `head`, is no error.
pub fn say(line: impl Display) {
    let _ = writeln!(std::io::stdout(), "{}", printable_lines(&line.to_string()));
}

/// A value as one line that is safe for a terminal.
pub fn plain(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(","),
        other => printable(&other.to_string()),
    }
}

fn print(mut table: Table) {
    table.load_style(comfy_table::presets::NOTHING);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    say(table.trim_fmt());
}

/// `columns` are headings, each with the key that fills it.
pub fn list(json: bool, items: &[Value], columns: &[(&str, &str)], if_empty: &str) {
    if json {
        return say(format!("{:#}", Value::from(items)));
    }
    if items.is_empty() {
        return say(if_empty);
    }
    let mut table = Table::new();
    table.set_header(columns.iter().map(|(heading, _)| heading));
    table.add_rows(items.iter().map(|item| columns.iter().map(|(_, key)| plain(&item[key])).collect::<Vec<_>>()));
    print(table);
}

/// An object's fields that are set, one a line; those in `first` come first.
pub fn one(json: bool, item: &Value, first: &[&str]) {
    let Some(fields) = item.as_object().filter(|_| !json) else { return say(format!("{item:#}")) };
    let mut rows: Vec<_> = fields.iter().map(|(key, value)| [key.clone(), plain(value)]).collect();
    rows.retain(|[_, text]| !["-", "", "{}"].contains(&text.as_str()));
    rows.sort_by_key(|[key, _]| first.iter().position(|name| name == key).unwrap_or(first.len()));
    let mut table = Table::new();
    table.add_rows(rows);
    print(table);
}

/// For scripts, JSON that keeps its order and spelling.
pub fn as_spelled(value: &impl serde::Serialize) {
    say(tallyhook_core::json::indented(&serde_json::to_string(value).unwrap_or_default()));
}

/// JSON as it was spelled, between empty lines.
pub fn payload(text: &str) {
    say(format!("\n{}\n", text.lines().map(printable).collect::<Vec<_>>().join("\n")));
}

/// The outcome of an action.
pub fn done(json: bool, reply: &Value, words: impl Display) {
    if json { say(format!("{reply:#}")) } else { say(words) }
}

pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}
