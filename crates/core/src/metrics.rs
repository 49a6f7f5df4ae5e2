//! Metrics with fixed label values, all present at zero from the start.

use prometheus::{Gauge, Histogram, HistogramOpts, IntCounter, Opts, Registry, core::Collector};
use std::sync::{Arc, OnceLock};

/// Where the roles of one process register what they count.
#[derive(Clone, Default)]
pub struct Metrics {
    registry: Registry,
    trimmed_early: Arc<OnceLock<[IntCounter; 2]>>,
}

fn options(name: &str, help: &str, labels: &[(&str, &str)]) -> Opts {
    let named = Opts::new(format!("tallyhook_{name}"), help);
    labels.iter().fold(named, |options, (label, value)| options.const_label(*label, *value))
}

impl Metrics {
    fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let metric = metric.expect("metric names are constants");
        self.registry.register(Box::new(metric.clone())).expect("each metric is registered once");
        metric
    }

    pub fn counter(&self, name: &str, help: &str, labels: &[(&str, &str)]) -> IntCounter {
        self.add(IntCounter::with_opts(options(name, help, labels)))
    }

    pub fn gauge(&self, name: &str, help: &str, labels: &[(&str, &str)]) -> Gauge {
        self.add(Gauge::with_opts(options(name, help, labels)))
    }

    pub fn histogram(&self, name: &str, help: &str, labels: &[(&str, &str)], buckets: &[f64]) -> Histogram {
        self.add(Histogram::with_opts(HistogramOpts::from(options(name, help, labels)).buckets(buckets.into())))
    }

    fn trimmed(&self, cause: &str) -> IntCounter {
        self.counter("history_trimmed_total", "Settled deliveries taken out of Redis.", &[("cause", cause)])
    }

    pub fn trimmed_for_age(&self) -> IntCounter {
        self.trimmed("age")
    }

    /// For history that goes before its time. If it is `archived`, nothing is lost by that. The producer and the
    /// scheduler both add to it, and may share a process.
    pub fn trimmed_early(&self, archived: bool) -> IntCounter {
        self.trimmed_early.get_or_init(|| ["memory", "archived"].map(|cause| self.trimmed(cause)))
            [usize::from(archived)]
        .clone()
    }

    /// In Prometheus's text format.
    pub fn text(&self) -> String {
        prometheus::TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
