//! What recovery counts. Each is there without an archive too, at zero.

use prometheus::{Gauge, IntCounter};
use tallyhook_core::metrics::Metrics;

#[derive(Clone)]
pub(crate) struct Meters {
    pub copied: IntCounter,
    pub refused: IntCounter,
    pub trimmed: IntCounter,
    pub went_back: IntCounter,
    pub restored: IntCounter,
    pub holes: IntCounter,
    pub recovering: Gauge,
    pub unprotected: Gauge,
    pub behind: Gauge,
}

impl Meters {
    pub fn new(metrics: &Metrics) -> Self {
        let counter = |name, help| metrics.counter(name, help, &[]);
        let gauge = |name, help| metrics.gauge(name, help, &[]);
        Self {
            copied: counter("archive_rows_total", "Deliveries copied to the archive."),
            refused: counter("archive_refused_total", "Rows that PostgreSQL refused."),
            trimmed: metrics.trimmed_early(true),
            went_back: counter("archive_rewinds_total", "Partitions that were found to have gone back in time."),
            restored: counter("recovery_records_total", "Settings and other records that rebuilds have restored."),
            holes: counter("holes_total", "Holes declared in subscriptions' numbers after Redis lost data."),
            recovering: gauge("partitions_recovering", "Partitions that are closed until they have been recovered."),
            unprotected: gauge(
                "partitions_unprotected",
                "Partitions of which Redis has something that the archive should have.",
            ),
            behind: gauge("archive_behind", "1 while PostgreSQL lacks what it had confirmed."),
        }
    }
}
