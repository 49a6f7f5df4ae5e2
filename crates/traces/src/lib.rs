//! Traces. An event gets a span when it is taken in, and is stored with that span's context. Each attempt is a child of it.

mod export;
mod spans;

pub use export::{Exporting, is_on, start};
pub use spans::{Attempt, AttemptSpan, IntakeSpan, Origin};
