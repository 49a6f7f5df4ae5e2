//! Where settings come from: the environment, then a TOML file. Every value is read as text, so that a
//! secret like `007` stays as it was written.

use anyhow::{Context, Result, anyhow, bail};
use config::{Config, Environment, File, FileFormat, Value};
use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    path::Path,
};
use tallyhook_core::text;

/// Variables that client commands read, and so are no mistake.
const FOR_CLIENTS: [&str; 5] = ["config", "url", "token", "token_file", "tenant"];

const IN_QUOTES: &str = "is wrapped in quotes, which count as part of it; an env file may have kept them";

#[derive(Default)]
pub struct Source {
    environment: BTreeMap<String, String>,
    file: BTreeMap<String, String>,
    path: String,
    asked: BTreeSet<String>,
    quoted: BTreeSet<String>,
    faults: Vec<String>,
}

/// Reads a user's file as text, however it was saved.
pub fn read_text(path: &Path) -> Result<String> {
    let file = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
    let bytes = std::fs::read(file).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(text::decode(&bytes, None).map_err(|cause| anyhow!("{} {cause}", path.display()))?.into_owned())
}

fn flatten(source: impl config::Source + Send + Sync + 'static) -> Result<BTreeMap<String, String>> {
    let values: BTreeMap<String, Value> = Config::builder().add_source(source).build()?.try_deserialize()?;
    let as_text = |(key, value): (String, Value)| {
        let items = value.clone().into_array().unwrap_or_else(|_| vec![value]);
        let texts: Result<Vec<_>, _> = items.into_iter().map(Value::into_string).collect();
        let texts =
            texts.map_err(|_| anyhow!("`{key}` is not a setting; settings are plain keys, outside any table"))?;
        Ok((key, texts.join(",")))
    };
    values.into_iter().map(as_text).collect()
}

impl Source {
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let environment = flatten(Environment::with_prefix("TALLYHOOK").prefix_separator("_").ignore_empty(true))?;
        let Some(path) = path else { return Ok(Self { environment, ..Self::default() }) };
        let file = flatten(File::from_str(&read_text(path)?, FileFormat::Toml)).map_err(|error| {
            // The parser quotes the faulty line behind a bar, and it may hold a secret.
            let message = error.to_string();
            let words: Vec<_> = message.lines().filter(|line| !line.contains(" |") && !line.is_empty()).collect();
            anyhow!("{}: {}", path.display(), words.join(": "))
        })?;
        Ok(Self { environment, file, path: path.display().to_string(), ..Self::default() })
    }

    /// Overrides whatever the user gave.
    pub fn set(&mut self, name: &str, value: impl Into<String>) {
        self.environment.remove(&format!("{name}_file"));
        self.environment.insert(name.into(), value.into());
    }

    pub fn has(&self, name: &str) -> bool {
        let names = [name.to_owned(), format!("{name}_file")];
        names.iter().any(|name| self.environment.contains_key(name) || self.file.contains_key(name))
    }

    pub fn fault(&mut self, name: &str, cause: impl Display) {
        let variable = format!("TALLYHOOK_{}", name.to_uppercase());
        let in_file = !self.environment.contains_key(name) && self.file.contains_key(name);
        let fault = if in_file {
            format!("{name} in {} ({variable}) {cause}", self.path)
        } else {
            format!("{variable} {cause}")
        };
        // Several parts may read the same setting.
        if !self.faults.contains(&fault) {
            self.faults.push(fault);
        }
    }

    fn text(&mut self, name: &str) -> Option<String> {
        self.asked.insert(name.into());
        self.environment
            .get(name)
            .or(self.file.get(name))
            .map(|text| text.trim().to_owned())
            .filter(|text| !text.is_empty())
    }

    fn parsed<T, E: Display>(
        &mut self,
        name: &str,
        text: Option<String>,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let text = text?;
        let is_quoted = text::within_quotes(&text).is_some();
        match parse(&text) {
            Ok(value) => {
                self.quoted.extend(is_quoted.then(|| name.to_owned()));
                return Some(value);
            }
            Err(cause) if is_quoted => self.fault(name, format!("{cause}. It {IN_QUOTES}")),
            Err(cause) => self.fault(name, cause),
        }
        None
    }

    /// `None` if it is not given, or is faulty; faults are reported together by `finish`.
    pub fn get<T, E: Display>(&mut self, name: &str, parse: impl FnOnce(&str) -> Result<T, E>) -> Option<T> {
        let text = self.text(name);
        self.parsed(name, text, parse)
    }

    /// A comma-separated list, or an array in the file.
    pub fn list<T, E: Display>(&mut self, name: &str, parse: impl Fn(&str) -> Result<T, E>) -> Vec<T> {
        let item = |item: &str| parse(item).map_err(|cause| format!("has {item:?}, which {cause}"));
        self.get(name, |text| text.split(',').map(str::trim).filter(|one| !one.is_empty()).map(item).collect())
            .unwrap_or_default()
    }

    /// The text of the file that a setting names.
    pub fn contents(&mut self, name: &str) -> Option<String> {
        self.get(name, |path| read_text(path.as_ref()).map_err(|error| format!("is of no use: {error:#}")))
    }

    /// Like `get`, but the value may also be in the file that `<name>_file` names.
    pub fn secret<T, E: Display>(&mut self, name: &str, parse: impl FnOnce(&str) -> Result<T, E>) -> Option<T> {
        let by_file = format!("{name}_file");
        let layer =
            [&self.environment, &self.file].into_iter().find(|l| l.contains_key(name) || l.contains_key(&by_file));
        let given = layer.map_or((false, false), |layer| (layer.contains_key(name), layer.contains_key(&by_file)));
        self.asked.extend([name.to_owned(), by_file.clone()]);
        let text = match given {
            (true, true) => {
                self.fault(name, "is given both directly and as a file");
                None
            }
            (_, true) => self.contents(&by_file).map(|text| text.trim().to_owned()),
            _ => self.text(name),
        };
        self.parsed(name, text, parse)
    }

    pub fn check(&self) -> Result<()> {
        match self.faults.as_slice() {
            [] => Ok(()),
            [one] => bail!("{one}"),
            many => bail!("{} settings are wrong:\n  {}", many.len(), many.join("\n  ")),
        }
    }

    /// Fails on any fault or unknown key in the file. Returns warnings about unknown variables and quoted values.
    pub fn finish(mut self) -> Result<Vec<String>> {
        let unknown = self.file.keys().filter(|key| !self.asked.contains(*key));
        self.faults.extend(unknown.map(|key| format!("`{key}` in {} is not a setting", self.path)));
        self.check()?;
        let unknown =
            self.environment.keys().filter(|key| !self.asked.contains(*key) && !FOR_CLIENTS.contains(&key.as_str()));
        let unknown = unknown.map(|key| format!("TALLYHOOK_{} is not a setting, and is ignored", key.to_uppercase()));
        Ok(unknown
            .chain(self.quoted.iter().map(|key| format!("TALLYHOOK_{} {IN_QUOTES}", key.to_uppercase())))
            .collect())
    }
}
