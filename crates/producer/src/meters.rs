//! What the producer counts.

use prometheus::{Gauge, IntCounter};
use tallyhook_core::{event::Cause, metrics::Metrics};
use tallyhook_store::Admission;

#[derive(Clone)]
pub(crate) struct Meters {
    pub accepted: IntCounter,
    pub repeated: IntCounter,
    pub unmatched: IntCounter,
    /// In the order of `Cause::ALL`.
    pub rejected: [IntCounter; Cause::ALL.len()],
    pub skipped: IntCounter,
    pub stopped: Gauge,
    pub trimmed: IntCounter,
}

impl Meters {
    pub fn count(&self, admission: Admission) {
        match admission {
            Admission::Accepted => self.accepted.inc(),
            Admission::Repeated => self.repeated.inc(),
            _ => self.unmatched.inc(),
        }
    }

    pub fn new(metrics: &Metrics, has_archive: bool) -> Self {
        let rejected = |cause: Cause| {
            metrics.counter(
                "events_rejected_total",
                "Messages sent to the rejected queue.",
                &[("cause", cause.label())],
            )
        };
        Self {
            accepted: metrics.counter("events_accepted_total", "Events numbered for at least one subscription.", &[]),
            repeated: metrics.counter("events_repeated_total", "Events dropped because their id was seen before.", &[]),
            unmatched: metrics.counter("events_unmatched_total", "Events that no subscription wanted.", &[]),
            rejected: Cause::ALL.map(rejected),
            skipped: metrics.counter(
                "deliveries_skipped_total",
                "Deliveries logged as skipped at intake, for a disabled subscription or past a backlog cap.",
                &[],
            ),
            trimmed: metrics.trimmed_early(has_archive),
            stopped: metrics.gauge(
                "intake_stopped",
                "Events queues held back by Redis's memory or a backlog cap.",
                &[],
            ),
        }
    }
}
