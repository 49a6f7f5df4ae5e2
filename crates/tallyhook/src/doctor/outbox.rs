//! Checks that the outbox can be relayed, and that it is.

use super::Findings;
use tallyhook_archive::{Error, Outbox, OutboxConfig};
use tallyhook_core::Span;

const LONG_WAIT: Span = Span::minutes(1);

pub(super) async fn check(config: &OutboxConfig, findings: &mut Findings) {
    let mut outbox = Outbox::new(config.clone());
    let oldest = async {
        outbox.check().await?;
        outbox.oldest().await
    };
    let name = format!("The outbox {} at {}", config.table, config.address.label());
    match oldest.await {
        Ok(Some(age)) if age > LONG_WAIT => findings.warn(format!(
            "{name} has a row that has waited for {} s. Run a producer with TALLYHOOK_OUTBOX_URL, and see \
             TallyhookOutboxStuck in docs/runbook.md.",
            age.0 / 1000
        )),
        Ok(_) => findings.ok(format!("{name} can be relayed.")),
        Err(error @ Error::Unavailable(_)) => findings.fail(format!(
            "{name} cannot be read. {error}. Check TALLYHOOK_OUTBOX_URL, and that PostgreSQL is running."
        )),
        Err(error) => findings.fail(format!("{name} cannot be relayed. {error}.")),
    }
}
