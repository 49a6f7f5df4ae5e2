//! A dialect's defaults and abilities, as data.

use serde::Serialize;
use serde_json::Value;
use tallyhook_core::{
    Invalid, Span,
    retry::{OnExhausted, Schedule},
    subscription::{Batch, Options},
};

pub struct Profile {
    /// Its name for people.
    pub title: &'static str,
    pub timeout: Span,
    pub connect_timeout: Option<Span>,
    pub retry: Schedule,
    pub on_exhausted: OnExhausted,
    pub can_batch: bool,
    pub batch: Option<Batch>,
    /// Whether a request can carry signatures by two secrets, which a rotation with overlap needs.
    pub can_overlap: bool,
    pub handshake: Handshake,
    /// Whether it signs with the installation's RSA key.
    pub needs_identity: bool,
    pub options: &'static [Choice],
}

/// What an endpoint must do before it gets events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Handshake {
    None,
    /// Answer a HEAD request with 200.
    Head,
    /// Fetch the link in a notice. With `farewell`, one that unsubscribes is told, and may come back.
    Confirmation {
        farewell: bool,
    },
}

/// One of a dialect's options.
#[derive(Debug, Serialize)]
pub struct Choice {
    pub name: &'static str,
    pub help: &'static str,
    /// What it may be; empty for anything that the dialect then accepts.
    pub values: &'static [&'static str],
    /// The setting `<dialect>_<option>` gives its default.
    pub installation_wide: bool,
    pub shape: Shape,
}

/// How a form takes an option.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    Line,
    Template,
    Object,
}

/// Code with which a receiver checks a request.
#[derive(Debug, Clone, Serialize)]
pub struct Snippet {
    pub language: &'static str,
    pub code: String,
}

impl Snippet {
    /// `expected` is a PHP expression for the value of `header`, which `setup` may prepare.
    pub(crate) fn php(setup: &str, expected: &str, header: &str) -> Self {
        let key = header.to_ascii_uppercase().replace('-', "_");
        let end = if setup.is_empty() { "" } else { "\n" };
        let code = format!(
            "$body = file_get_contents('php://input');\n{setup}{end}$expected = {expected};\n\
             $valid = hash_equals($expected, $_SERVER['HTTP_{key}'] ?? '');"
        );
        Self { language: "PHP", code }
    }

    /// Also refuses a request that is not recent. `sent` is a PHP expression for its signed time, in seconds.
    pub(crate) fn recent(self, sent: &str) -> Self {
        Self { code: format!("{}\n$valid = $valid && abs(time() - {sent}) <= 300;", self.code), ..self }
    }

    pub(crate) fn python(code: &str) -> Self {
        Self { language: "Python", code: code.into() }
    }
}

/// Text as a PHP string.
pub(crate) fn php_text(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'"))
}

impl Choice {
    pub(crate) const fn new(name: &'static str, values: &'static [&'static str], help: &'static str) -> Self {
        Self { name, help, values, installation_wide: false, shape: Shape::Line }
    }
}

impl Profile {
    /// The values of Standard Webhooks, which serve wherever a vendor names none.
    pub(crate) fn usual(title: &'static str) -> Self {
        let first = [Span::seconds(5), Span::minutes(5), Span::minutes(30)];
        Self {
            title,
            timeout: Span::seconds(15),
            connect_timeout: None,
            retry: Schedule(first.into_iter().chain([2, 5, 10, 14, 20, 24].map(Span::hours)).collect()),
            on_exhausted: OnExhausted::Fail,
            can_batch: false,
            batch: None,
            can_overlap: false,
            handshake: Handshake::None,
            needs_identity: false,
            options: &[],
        }
    }

    pub fn check_options(&self, options: &Options) -> Result<(), Invalid> {
        for name in options.keys() {
            let field = format!("options.{name}");
            let Some(choice) = self.options.iter().find(|choice| choice.name == name) else {
                let known: Vec<_> = self.options.iter().map(|choice| choice.name).collect();
                let known = if known.is_empty() { "none".into() } else { known.join(", ") };
                return Err(Invalid::new(field, format!("is not an option of this dialect, which has {known}")));
            };
            let listed = option(options, name).is_none_or(|value| choice.values.contains(&value.as_str()));
            Invalid::unless(
                choice.values.is_empty() || listed,
                &field,
                format!("must be {}", choice.values.join(" or ")),
            )?;
        }
        Ok(())
    }
}

/// An option as text, so that `2` and `"2"`, or `true` and `"true"`, mean the same.
pub(crate) fn option(options: &Options, name: &str) -> Option<String> {
    match options.get(name)? {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

pub(crate) fn option_is(options: &Options, name: &str, value: &str) -> bool {
    option(options, name).is_some_and(|given| given == value)
}
