//! A form that has been open for a while must not undo what others have saved meanwhile. It carries a hash of each field
//! as it was opened, and only the fields that its visitor has changed are taken from it.

use crate::{fault::Fault, input::Fields};
use std::collections::{BTreeMap, BTreeSet};
use tallyhook_core::{ids, text::excerpt};

const QUOTED_BYTES: usize = 200;

/// Each field's text, by its name.
pub(super) type Values = BTreeMap<String, String>;

/// Without what a browser changes by itself.
fn hash(name: &str, text: Option<&String>) -> String {
    let text = text.map(|text| text.replace('\r', "")).unwrap_or_default();
    let text = match name {
        "topics" => {
            Vec::from_iter(BTreeSet::from_iter(text.lines().filter(|line| !["", "*"].contains(line)))).join("\n")
        }
        // These are shown on one line.
        "name" | "group" => text.replace('\n', ""),
        _ => text,
    };
    hex::encode(&ids::digest(&[text.as_bytes()])[..6])
}

/// For the form's hidden field `opened`.
pub(super) fn fingerprint(values: &Values) -> String {
    let filled = values.iter().filter(|(_, text)| !text.is_empty());
    serde_json::json!(Values::from_iter(filled.map(|(name, text)| (name.clone(), hash(name, Some(text)))))).to_string()
}

/// The fields of a form that have these names. One that is left out, as an unticked box is, is empty.
pub(super) fn posted<'a>(form: &Fields, names: impl IntoIterator<Item = &'a String>) -> Values {
    names.into_iter().map(|name| (name.clone(), form.text(name).unwrap_or_default().replace("\r\n", "\n"))).collect()
}

/// Also returns a fault if both have changed the same field. That keeps the visitor's text, so saving again overrides.
pub(super) fn merge(form: &Fields, mut posted: Values, current: &Values) -> (Values, Option<Fault>) {
    let Some(opened) = form.text("opened").and_then(|text| serde_json::from_str::<Values>(text).ok()) else {
        return (posted, None);
    };
    let mut conflicts = Vec::new();
    for name in BTreeSet::from_iter(posted.keys().chain(current.keys()).cloned()) {
        let before = opened.get(&name).cloned().unwrap_or_else(|| hash(&name, None));
        let own = hash(&name, posted.get(&name));
        let theirs = hash(&name, current.get(&name));
        if own == before {
            posted.insert(name.clone(), current.get(&name).cloned().unwrap_or_default());
        } else if theirs != before && theirs != own {
            let theirs = excerpt(current.get(&name).map_or(&[], |text| text.as_bytes()), QUOTED_BYTES);
            conflicts.push(format!("{} is now `{theirs}`", name.replace(['_', '.'], " ")));
        }
    }
    let cause = format!(
        "nothing was saved, because someone else has changed the same thing meanwhile: {}. Save again to replace that",
        conflicts.join(", and ")
    );
    (posted, (!conflicts.is_empty()).then(|| Fault::conflict(cause)))
}
