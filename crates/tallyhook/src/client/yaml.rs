//! YAML as JSON, with its order and the spelling of its numbers.

use anyhow::{Result, anyhow, bail};
use serde_json::value::RawValue;
use tallyhook_core::json::quote;
use yaml_rust2::{
    Event, Yaml, YamlLoader,
    parser::{MarkedEventReceiver, Parser},
    scanner::{Marker, TScalarStyle},
    yaml::Hash,
};

/// The crate's loader knows only one of YAML's three ways to spell `null`.
#[derive(Default)]
struct Loader {
    inner: YamlLoader,
    /// For each collection that is open, whether a key comes next; `None` for a list.
    open: Vec<Option<bool>>,
}

impl MarkedEventReceiver for Loader {
    fn on_event(&mut self, mut event: Event, mark: Marker) {
        let is_key = self.open.last() == Some(&Some(true));
        if let Event::Scalar(text, TScalarStyle::Plain, _, tag) = &mut event
            && !is_key
            && ["Null", "NULL"].contains(&text.as_str())
            && tag.as_ref().is_none_or(|tag| tag.suffix == "null")
        {
            text.make_ascii_lowercase();
        }
        match event {
            Event::MappingStart(..) => self.open.push(Some(true)),
            Event::SequenceStart(..) => self.open.push(None),
            Event::MappingEnd | Event::SequenceEnd => drop(self.open.pop()),
            _ => {}
        }
        let ends_node = matches!(event, Event::Scalar(..) | Event::Alias(_) | Event::MappingEnd | Event::SequenceEnd);
        if let Some(Some(is_key)) = self.open.last_mut().filter(|_| ends_node) {
            *is_key = !*is_key;
        }
        self.inner.on_event(event, mark);
    }
}

/// A line for each document.
pub(super) fn to_json(text: &str) -> Result<String> {
    // Only this way of loading reports a key that is given twice.
    YamlLoader::load_from_str(text).map_err(|error| anyhow!("the file is neither JSON nor YAML: {error}"))?;
    let mut loader = Loader::default();
    Parser::new_from_str(text).load(&mut loader, true)?;
    let documents = loader.inner.documents().iter().filter(|one| !one.is_null());
    Ok(documents.map(write).collect::<Result<Vec<_>>>()?.join("\n"))
}

/// With those that `<<` merges in, unless it has them itself.
fn members(map: &Hash) -> Vec<(&Yaml, &Yaml)> {
    let is_merge = |key: &Yaml| key.as_str() == Some("<<");
    let mut all = Vec::from_iter(map.iter().filter(|(key, _)| !is_merge(key)));
    for (_, merged) in map.iter().filter(|(key, _)| is_merge(key)) {
        let sources = merged.as_vec().map_or(std::slice::from_ref(merged), Vec::as_slice);
        for member in sources.iter().filter_map(Yaml::as_hash).flat_map(members) {
            if all.iter().all(|(key, _)| *key != member.0) {
                all.push(member);
            }
        }
    }
    all
}

fn write(value: &Yaml) -> Result<String> {
    Ok(match value {
        Yaml::Null => "null".into(),
        Yaml::Boolean(flag) => flag.to_string(),
        Yaml::Integer(number) => number.to_string(),
        Yaml::Real(spelled) if serde_json::from_str::<&RawValue>(spelled.trim_start_matches('+')).is_ok() => {
            spelled.trim_start_matches('+').into()
        }
        Yaml::Real(_) => serde_json::json!(value.as_f64()).to_string(),
        Yaml::String(text) => quote(text),
        Yaml::Array(items) => format!("[{}]", items.iter().map(write).collect::<Result<Vec<_>>>()?.join(",")),
        Yaml::Hash(map) => {
            let member = |(key, value): (&Yaml, &Yaml)| {
                let name = key.as_str().map_or_else(|| write(key), |name| Ok(name.into()))?;
                Ok(format!("{}:{}", quote(&name), write(value)?))
            };
            format!("{{{}}}", members(map).into_iter().map(member).collect::<Result<Vec<_>>>()?.join(","))
        }
        Yaml::Alias(_) | Yaml::BadValue => bail!("the file has a YAML value that cannot be read"),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn null_may_be_spelt_in_each_of_its_ways_and_quoted_it_is_text() {
        assert_eq!(super::to_json("[null, Null, NULL, ~, 'Null']").unwrap(), r#"[null,null,null,null,"Null"]"#);
        assert_eq!(super::to_json("{Null: [1], NULL: !!null Null}").unwrap(), r#"{"Null":[1],"NULL":null}"#);
    }
}
