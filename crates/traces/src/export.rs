//! Sends spans to a collector, as the standard `OTEL_…` variables say. The SDK queues a bounded number of them, drops the
//! rest, and sends from a thread of its own.

use opentelemetry::{KeyValue, trace::TracerProvider};
use opentelemetry_otlp::{Protocol, WithExportConfig};
use opentelemetry_sdk::{
    Resource,
    error::OTelSdkResult,
    trace::{SdkTracer, SdkTracerProvider, SpanData, SpanExporter},
};
use std::{fmt, sync::OnceLock, time::Duration};
use tallyhook_core::health::Part;

const LAST_EXPORT: Duration = Duration::from_secs(2);

pub(crate) static TRACER: OnceLock<SdkTracer> = OnceLock::new();

pub fn is_on() -> bool {
    TRACER.get().is_some()
}

/// Sends what is left when it is dropped.
pub struct Exporting(SdkTracerProvider);

impl Drop for Exporting {
    fn drop(&mut self) {
        // A failure has been logged by the exporter.
        let _ = self.0.shutdown_with_timeout(LAST_EXPORT);
    }
}

/// Logs that the collector is away, which the SDK would keep to itself.
struct Watched(opentelemetry_otlp::SpanExporter, Part);

impl fmt::Debug for Watched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("OTLP")
    }
}

impl SpanExporter for Watched {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        // The error itself may quote the collector's URL, with a credential in it.
        let warn = |_: &_| {
            self.1.warn("the collector at OTEL_EXPORTER_OTLP_ENDPOINT is away or refuses spans, so they are dropped")
        };
        self.0.export(batch).await.inspect_err(warn)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.0.set_resource(resource);
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(format!("OTEL_{name}")).ok().map(|text| text.trim().to_lowercase()).filter(|text| !text.is_empty())
}

/// The one for traces, or else the one for all signals.
fn otlp_variable(name: &str) -> Option<String> {
    variable(&format!("EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("EXPORTER_OTLP_{name}")))
}

fn is_wanted() -> bool {
    let is_named = variable("TRACES_EXPORTER").map(|names| names != "none");
    variable("SDK_DISABLED").as_deref() != Some("true") && is_named.unwrap_or(otlp_variable("ENDPOINT").is_some())
}

/// The SDK would take each of these in silence, and then fill memory, spin, or trace everything.
fn check_variables() -> Result<(), &'static str> {
    let is_within = |name, low: f64, high: f64| {
        variable(name).is_none_or(|text| text.parse().is_ok_and(|number| (low..=high).contains(&number)))
    };
    let is_plain_http =
        |url: url::Url| url.scheme().starts_with("http") && url.username().is_empty() && url.password().is_none();
    let rules = [
        (
            otlp_variable("PROTOCOL").is_none_or(|protocol| protocol.starts_with("http/")),
            "OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf, with the collector's HTTP port",
        ),
        (
            otlp_variable("ENDPOINT").is_none_or(|text| text.parse().is_ok_and(is_plain_http)),
            "OTEL_EXPORTER_OTLP_ENDPOINT must be like http://localhost:4318; credentials go in OTEL_EXPORTER_OTLP_HEADERS",
        ),
        (
            variable("TRACES_EXPORTER").is_none_or(|names| names.split(',').any(|name| name.trim() == "otlp")),
            "OTEL_TRACES_EXPORTER must be otlp or none",
        ),
        (is_within("TRACES_SAMPLER_ARG", 0.0, 1.0), "OTEL_TRACES_SAMPLER_ARG must be a number from 0 to 1"),
        (is_within("BSP_MAX_QUEUE_SIZE", 1.0, 1e5), "OTEL_BSP_MAX_QUEUE_SIZE must be from 1 to 100000"),
        (is_within("BSP_SCHEDULE_DELAY", 1.0, 1e9), "OTEL_BSP_SCHEDULE_DELAY must be 1 millisecond or more"),
    ];
    rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, cause)| Err(cause))
}

fn has_service_name() -> bool {
    let is_name = |attribute: &str| attribute.split('=').next().map(str::trim) == Some("service.name");
    variable("SERVICE_NAME").is_some() || variable("RESOURCE_ATTRIBUTES").is_some_and(|all| all.split(',').any(is_name))
}

fn provider() -> Result<SdkTracerProvider, &'static str> {
    check_variables()?;
    let exporter = opentelemetry_otlp::SpanExporter::builder().with_http().with_protocol(Protocol::HttpBinary).build();
    let exporter = exporter.map_err(|_| "an OTEL_EXPORTER_OTLP_… variable is not supported")?;
    let mut resource = Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    if !has_service_name() {
        resource = resource.with_service_name("tallyhook");
    }
    let watched = Watched(exporter, Part::new("traces"));
    Ok(SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(watched).build())
}

/// A platform may set these variables for every program, so wrong ones do not keep this one from running.
pub fn start() -> Option<Exporting> {
    let provider =
        is_wanted().then(provider)?.inspect_err(|cause| tracing::warn!("no traces are exported: {cause}")).ok()?;
    TRACER.get_or_init(|| provider.tracer("tallyhook"));
    Some(Exporting(provider))
}
