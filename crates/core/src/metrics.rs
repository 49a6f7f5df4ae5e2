//! Metrics with fixed label values, all present at zero from the start.

use prometheus::{Gauge, Histogram, HistogramOpts, IntCounter, Opts, Registry, core::Collector};

/// Where the roles of one process register what they count.
#[derive(Clone, Default)]
pub struct Metrics(Registry);

fn options(name: &str, help: &str, labels: &[(&str, &str)]) -> Opts {
    let named = Opts::new(format!("tallyhook_{name}"), help);
    labels.iter().fold(named, |options, (label, value)| options.const_label(*label, *value))
}

impl Metrics {
    fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let metric = metric.expect("metric names are constants");
        self.0.register(Box::new(metric.clone())).expect("each metric is registered once");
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

    /// In Prometheus's text format.
    pub fn text(&self) -> String {
        prometheus::TextEncoder::new().encode_to_string(&self.0.gather()).unwrap_or_default()
    }
}
