//! Times as a browser's forms send them: with no zone, and perhaps no seconds. Its script adds its zone; without that, UTC.

use crate::{
    fault::{Fault, Result},
    input::Fields,
};
use tallyhook_core::{Span, Timestamp};
use tallyhook_ops::Period;

/// The first and the last millisecond that a field stands for.
fn time(form: &Fields, name: &str) -> Result<Option<(Timestamp, Timestamp)>> {
    let Some(local) = form.text(name) else { return Ok(None) };
    let (rest, length) = match local.matches(':').count() {
        0 => ("T00:00:00", Span::hours(24)),
        1 => (":00", Span::minutes(1)),
        _ => ("", Span::seconds(1)),
    };
    let zone = form.text(&format!("{name}_zone")).or(form.text("zone")).unwrap_or("Z");
    let start: Result<Timestamp, _> = local.parse().or_else(|_| format!("{local}{rest}{zone}").parse());
    let start = start.map_err(|_| Fault::invalid(name, "must be a date and a time"))?;
    Ok(Some((start, start + Span(length.0 - 1))))
}

/// From the fields `since` and `until`.
pub(super) fn period(form: &Fields) -> Result<Period> {
    let since = time(form, "since")?.map(|(first, _)| first);
    let until = time(form, "until")?.map(|(_, last)| last);
    Ok(Period { since, until }.checked()?)
}
