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
        let warn =
            |_: &_| self.1.warn("the collector at OTEL_EXPORTER_OTLP_ENDPOINT takes no spans, so they are dropped");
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
    let is_named = variable("TRACES_EXPORTER").map(|names| names.split(',').any(|name| name.trim() == "otlp"));
    variable("SDK_DISABLED").as_deref() != Some("true") && is_named.unwrap_or(otlp_variable("ENDPOINT").is_some())
}

fn provider() -> Result<SdkTracerProvider, &'static str> {
    if otlp_variable("PROTOCOL").is_some_and(|protocol| !protocol.starts_with("http/")) {
        return Err("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf, with the collector's HTTP port");
    }
    let is_http = |text: &str| url::Url::parse(text).is_ok_and(|url| ["http", "https"].contains(&url.scheme()));
    if otlp_variable("ENDPOINT").is_some_and(|text| !is_http(&text)) {
        return Err("OTEL_EXPORTER_OTLP_ENDPOINT must be a URL like http://localhost:4318");
    }
    let exporter = opentelemetry_otlp::SpanExporter::builder().with_http().with_protocol(Protocol::HttpBinary).build();
    let exporter =
        exporter.map_err(|_| "an OTEL_EXPORTER_OTLP_… variable is not supported, such as one for compression")?;
    let mut resource = Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    if variable("SERVICE_NAME").is_none()
        && !variable("RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name"))
    {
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
