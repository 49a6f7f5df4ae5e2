//! Whether producers hold events that they cannot number yet.

use crate::{Result, Store, schema::scripts};
use tallyhook_core::Span;

impl Store {
    pub async fn note_held_back(&self, lasts: Span) -> Result<()> {
        self.run(self.call(0, scripts::NoteHeldBack { lasts: lasts.0 })).await.map(drop)
    }

    pub async fn has_held_back(&self) -> Result<bool> {
        Ok(self.run(self.read(0, "EXISTS", "held_back")).await?.value)
    }
}
