//! What the deliverer counts.

use prometheus::{Gauge, Histogram, IntCounter};
use std::collections::HashMap;
use tallyhook_core::metrics::Metrics;

/// How an attempt went, as a label.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    Success,
    /// An answer that its dialect does not count as success.
    Refused,
    Timeout,
    /// No connection, or none that lasted until an answer.
    Unreachable,
    /// The request could not be written.
    Invalid,
}

impl Class {
    const LABELS: [&str; 5] = ["success", "refused", "timeout", "unreachable", "invalid"];
}

pub(crate) struct Meters {
    attempts: HashMap<&'static str, [IntCounter; 5]>,
    pub request_time: Histogram,
    pub delivered: IntCounter,
    pub failed: IntCounter,
    /// For deliveries that arrived at the first attempt, and for those that took more.
    pub latency: [Histogram; 2],
    pub in_flight: Gauge,
}

impl Meters {
    pub fn new(metrics: &Metrics, slots: usize) -> Self {
        let attempts = |dialect: &'static str| {
            let counter = |outcome| {
                metrics.counter("attempts_total", "Requests attempted.", &[("dialect", dialect), ("outcome", outcome)])
            };
            (dialect, Class::LABELS.map(counter))
        };
        let quick = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 30.0, 60.0, 300.0];
        let slow = [&quick[1..], &[1800.0, 7200.0, 28_800.0, 86_400.0, 345_600.0]].concat();
        let latency = |attempt| {
            let help = "Time from publishing to delivery; from intake, for a message with no timestamp.";
            metrics.histogram("delivery_latency_seconds", help, &[("attempt", attempt)], &slow)
        };
        let settled =
            |status| metrics.counter("deliveries_total", "Deliveries ended by an attempt.", &[("status", status)]);
        metrics.gauge("deliverer_slots", "Requests that this deliverer can hold at once.", &[]).set(slots as f64);
        Self {
            attempts: tallyhook_dialects::ALL.iter().map(|dialect| attempts(dialect.name())).collect(),
            request_time: metrics.histogram("request_duration_seconds", "Time that requests took.", &[], &quick),
            delivered: settled("delivered"),
            failed: settled("failed"),
            latency: ["first", "retry"].map(latency),
            in_flight: metrics.gauge("deliverer_requests", "Requests that this deliverer holds.", &[]),
        }
    }

    pub fn attempt(&self, dialect: &str, class: Class) {
        if let Some(counters) = self.attempts.get(dialect) {
            counters[class as usize].inc();
        }
    }
}
