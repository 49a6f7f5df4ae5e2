//! One subscription's templates, compiled once and run within limits.

use super::{
    data::Spelled,
    escape::{Escape, marked},
    vetting,
};
use minijinja::{Environment, Error, ErrorKind, UndefinedBehavior, Value, filters, tests};
use std::{
    borrow::Cow,
    collections::BTreeMap,
    io::{self, Write},
    sync::LazyLock,
};
use tallyhook_core::Invalid;

/// Steps. One may go through the payload's longest string, so with a long one there are fewer.
const MOST_FUEL: usize = 200_000;
const LEAST_FUEL: usize = 500;
const BYTES_HANDLED: usize = 400 << 20;
const OUTPUT_BYTES: usize = 16 << 20;

static BASE: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut base = Environment::empty();
    base.set_fuel(Some(MOST_FUEL as u64));
    base.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    base.set_formatter(|out, _, value| {
        let written = match value.as_str() {
            Some(text) => marked(text, value.is_safe()),
            None => marked(&to_json(value)?, true),
        };
        Ok(std::fmt::Write::write_str(out, &written)?)
    });
    base.add_filter("default", filters::default);
    base.add_filter("first", filters::first);
    base.add_filter("last", filters::last);
    base.add_filter("length", filters::length);
    base.add_filter("items", filters::items);
    base.add_filter("int", filters::int);
    base.add_filter("float", filters::float);
    base.add_filter("round", filters::round);
    base.add_filter("lower", |text: &str| text.to_lowercase());
    base.add_filter("upper", |text: &str| text.to_uppercase());
    base.add_filter("trim", |text: &str| text.trim().to_owned());
    base.add_filter("tojson", |value: &Value| to_json(value).map(Value::from_safe_string));
    base.add_test("defined", tests::is_defined);
    base.add_test("undefined", tests::is_undefined);
    base.add_test("none", tests::is_none);
    base.add_test("number", tests::is_number);
    base.add_test("string", tests::is_string);
    base.add_test("mapping", tests::is_mapping);
    base
});

#[derive(Default)]
struct Bounded(Vec<u8>);

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > OUTPUT_BYTES {
            return Err(io::Error::other("the output is over 16 MiB"));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn to_json(value: &Value) -> Result<String, Error> {
    if value.is_undefined() {
        return Err(ErrorKind::UndefinedError.into());
    }
    if let Some(spelled) = value.downcast_object_ref::<Spelled>() {
        return Ok(spelled.json.to_string());
    }
    let mut out = Bounded::default();
    serde_json::to_writer(&mut out, value)
        .map_err(|error| Error::new(ErrorKind::InvalidOperation, error.to_string()))?;
    Ok(String::from_utf8_lossy(&out.0).into_owned())
}

fn describe(error: &Error) -> String {
    let cause = std::error::Error::source(error).map(ToString::to_string).or(error.detail().map(str::to_owned));
    let line = error.line().map(|line| format!(" (line {line})"));
    format!(
        "{}{}{}",
        error.kind(),
        cause.map(|cause| format!(": {cause}")).unwrap_or_default(),
        line.unwrap_or_default()
    )
}

#[derive(Clone)]
pub(super) struct Templates(Environment<'static>);

impl Templates {
    pub fn new() -> Self {
        Self(BASE.clone())
    }

    pub fn add(&mut self, name: &str, source: &str, variables: &[&str]) -> Result<(), Invalid> {
        let refuse = |cause: String| Invalid::new(format!("options.{name}"), cause);
        let broken = |error: Error| refuse(format!("does not compile: {}", describe(&error)));
        vetting::check(source).map_err(refuse)?;
        self.0.add_template_owned(name.to_owned(), source.to_owned()).map_err(broken)?;
        let used = self.0.get_template(name).map_err(broken)?.undeclared_variables(false);
        match used.iter().filter(|name| !variables.contains(&name.as_str())).min() {
            Some(unknown) => Err(refuse(format!("does not know `{unknown}`; it sees {}", variables.join(", ")))),
            None => Ok(()),
        }
    }

    /// These templates, with the fuel that they get for one payload.
    pub fn fuelled_for(&self, payload: &str) -> Cow<'_, Self> {
        let mut longest = payload.len() / 256;
        let mut run = 0;
        let mut escaped = false;
        for byte in payload.bytes() {
            run = if byte == b'"' && !escaped { 0 } else { run + 1 };
            (longest, escaped) = (longest.max(run), byte == b'\\' && !escaped);
        }
        let mut fuelled = Cow::Borrowed(self);
        let fuel = (BYTES_HANDLED / longest.max(1)).max(LEAST_FUEL);
        if fuel < MOST_FUEL {
            fuelled.to_mut().0.set_fuel(Some(fuel as u64));
        }
        fuelled
    }

    pub fn render(
        &self,
        name: &str,
        variables: &BTreeMap<&'static str, Value>,
        escape: Escape,
    ) -> Result<String, String> {
        let mut out = Bounded::default();
        let rendered = self
            .0
            .get_template(name)
            .and_then(|template| template.render_captured_to(variables.clone(), &mut out).map(drop));
        rendered.map_err(|error| format!("the template options.{name} failed: {}", describe(&error)))?;
        let text = escape.apply(&String::from_utf8_lossy(&out.0));
        let text = text.ok_or_else(|| format!("the template options.{name} has a backslash before a value"))?;
        match (escape == Escape::Json).then(|| serde_json::from_str::<serde::de::IgnoredAny>(&text)) {
            Some(Err(error)) => Err(format!("the template options.{name} did not make JSON: {error}")),
            _ => Ok(text),
        }
    }
}
