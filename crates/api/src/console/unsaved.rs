//! What a visitor typed into a form that cannot be shown again, so that an error's page can give it back.

use crate::input::Fields;
use serde::Serialize;
use tallyhook_core::headers::MASK;

/// The fields that a page fills in by itself.
const HIDDEN: [&str; 8] = ["csrf", "once", "deleted_at", "opened", "dialect", "editing", "make", "action"];

/// Each field's name and text.
#[derive(Clone, Default, Serialize)]
pub(super) struct Unsaved(Vec<(String, String)>);

impl Unsaved {
    pub fn of(form: &Fields) -> Self {
        if form.text("is_button").is_some() {
            return Self::default();
        }
        let is_typed = |(name, text): &&(String, String)| {
            !HIDDEN.contains(&name.as_str()) && !name.ends_with("_zone") && !["", MASK].contains(&text.trim())
        };
        Self(form.0.iter().filter(is_typed).cloned().collect())
    }
}
