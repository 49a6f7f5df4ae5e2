//! Logs, metrics and probes.

use crate::settings::Settings;
use axum::{
    Router,
    http::{StatusCode, Uri, header},
    routing::get,
};
use std::{
    io::IsTerminal,
    process::ExitCode,
    sync::{Arc, OnceLock},
    time::Duration,
};
use tallyhook_core::{
    health::{Health, Part},
    metrics::Metrics,
};
use tallyhook_store::Store;
use tracing_subscriber::{filter::Targets, prelude::*};

const PROBE_TIMEOUT: Duration = Duration::from_millis(900);
const WATCH_EVERY: Duration = Duration::from_secs(5);

static JSON_LOGS: OnceLock<bool> = OnceLock::new();

pub fn start_logging(settings: &Settings) {
    // Only our own lines: the libraries' may hold URLs, and repeat with every attempt to reconnect.
    let ours = Targets::new().with_target("tallyhook", settings.log_level);
    let ours = ours.with_target(tallyhook_ops::AUDIT_TARGET, tracing::Level::INFO);
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let lines = match JSON_LOGS.get_or_init(|| settings.json_logs) {
        true => lines.json().flatten_event(true).boxed(),
        false => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
    };
    tracing_subscriber::registry().with(lines.with_filter(ours)).init();
    for warning in &settings.warnings {
        tracing::warn!("{warning}");
    }
}

/// Says why the program ends, in the form that its reader expects.
pub fn report(error: anyhow::Error) -> ExitCode {
    match JSON_LOGS.get() {
        Some(true) => tracing::error!("{error:#}"),
        _ => eprintln!("error: {}", tallyhook_core::text::printable_lines(&format!("{error:#}"))),
    }
    ExitCode::FAILURE
}

/// What `/metrics`, `/healthz` and `/readyz` answer from.
#[derive(Clone)]
pub struct Probes {
    pub health: Health,
    pub metrics: Metrics,
    pub redis: Part,
    /// Set once every role has added its parts to `health`.
    pub store: Arc<OnceLock<Store>>,
}

impl Default for Probes {
    fn default() -> Self {
        let health = Health::default();
        Self { redis: health.part("redis"), health, metrics: Metrics::default(), store: Arc::default() }
    }
}

impl Probes {
    async fn check_redis(&self) {
        let Some(store) = self.store.get() else { return };
        match tokio::time::timeout(PROBE_TIMEOUT, store.check()).await {
            Ok(outcome) => drop(self.redis.watch(outcome)),
            Err(_) => self.redis.down("Redis is unavailable: no answer in time"),
        }
    }

    /// Keeps the log and the connection gauge true when no one asks `/readyz`.
    pub async fn watch_redis(self) {
        let Some(mut changes) = self.store.get().map(Store::watch_changes) else { return };
        loop {
            // Redis answers this too, so an outage shows as a change.
            if tokio::time::timeout(PROBE_TIMEOUT, changes.any()).await != Ok(false)
                || self.faults(&[]).iter().any(|fault| fault.starts_with("redis"))
            {
                self.check_redis().await;
            }
            tokio::time::sleep(WATCH_EVERY).await;
        }
    }

    /// What keeps this process from being ready, one line each, apart from the `excluded` parts.
    pub fn faults(&self, excluded: &[&str]) -> Vec<String> {
        self.health
            .report()
            .into_iter()
            .filter(|(name, _)| !excluded.contains(name))
            .filter_map(|(name, fault)| Some(format!("{name}: {}", fault?)))
            .collect()
    }

    pub fn router(&self) -> Router {
        let help = "Whether this process is connected to a server, and can use it.";
        let [redis, rabbitmq] =
            ["redis", "rabbitmq"].map(|server| self.metrics.gauge("connected", help, &[("server", server)]));
        self.metrics.gauge("build_info", "Always 1.", &[("version", env!("CARGO_PKG_VERSION"))]).set(1.0);
        let for_metrics = self.clone();
        let for_readiness = self.clone();
        let metrics = async move || {
            let (of_redis, others): (Vec<_>, Vec<_>) =
                for_metrics.health.report().into_iter().partition(|(name, _)| *name == "redis");
            for (gauge, parts) in [(&redis, of_redis), (&rabbitmq, others)] {
                gauge.set(f64::from(parts.iter().all(|(_, fault)| fault.is_none())));
            }
            ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], for_metrics.metrics.text())
        };
        let readiness = async move |uri: Uri| {
            for_readiness.check_redis().await;
            let excluded = uri.query().unwrap_or_default().split('&').filter_map(|pair| pair.strip_prefix("exclude="));
            match for_readiness.faults(&excluded.collect::<Vec<_>>()) {
                faults if faults.is_empty() => (StatusCode::OK, "ready\n".into()),
                faults => (StatusCode::SERVICE_UNAVAILABLE, faults.join("\n") + "\n"),
            }
        };
        Router::new().route("/metrics", get(metrics)).route("/healthz", get("alive\n")).route("/readyz", get(readiness))
    }
}
