"""Spans as a collector gets them, decoded by OpenTelemetry's own protobuf package."""

import http.client
import secrets
import socket
import subprocess
from contextlib import closing

import pika
import pytest
import requests
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

from browsing import look, portal, says
from database import Database, query
from harness import PROGRAM, TOKEN, Product, Sink, eventually, free_port

PARENT = "00f067aa0ba902b7"
STATE = "vendor=a1,other=b2"


class Collector(Sink):
    def of_trace(self, trace_id):
        exports = [ExportTraceServiceRequest.FromString(hit.body) for hit in self.hits]
        scopes = [scope for export in exports for one in export.resource_spans for scope in one.scope_spans]
        own = [span for scope in scopes for span in scope.spans if span.trace_id.hex() == trace_id]
        return sorted(own, key=lambda span: span.start_time_unix_nano)

    def spans(self, trace_id, count):
        eventually(f"{count} spans", lambda: len(self.of_trace(trace_id)) >= count)
        return self.of_trace(trace_id)


def attributes(holder):
    return {one.key: getattr(one.value, one.value.WhichOneof("value")) for one in holder.attributes}


@pytest.fixture(scope="module")
def collector():
    with Collector() as running:
        yield running


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    with Database(tmp_path_factory.mktemp("application")) as running:
        query(running.url, subprocess.check_output([PROGRAM, "outbox", "schema"], text=True))
        yield running


@pytest.fixture(scope="module")
def product(tmp_path_factory, collector, database):
    traced = Product(tmp_path_factory.mktemp("dev"), outbox_url=database.url)
    traced.environment |= {
        "OTEL_EXPORTER_OTLP_ENDPOINT": collector.url,
        "OTEL_EXPORTER_OTLP_HEADERS": "x-team=blue",
        "OTEL_BSP_SCHEDULE_DELAY": "50",
        "OTEL_RESOURCE_ATTRIBUTES": "service.namespace=shop",
    }
    with traced:
        yield traced


def publish_by_http(product, tenant, context):
    headers = context | {"Authorization": f"Bearer {TOKEN}"}
    event = {"type": "x", "data": "hush"}
    return requests.post(f"{product.url}/v1/tenants/{tenant}/events", json=event, headers=headers, timeout=30).json()


@pytest.mark.parametrize("way", ["amqp", "http", "outbox"])
def test_an_event_continues_its_publishers_trace_through_each_attempt(product, collector, database, sink, way):
    sink.answer = lambda hit: (200 if sink.hits else 503, b"hush")
    url = f"{sink.url.replace('//', '//user:hush@')}/hush?key=hush"
    made = product.subscribe(way, url=url, retry=["200ms"], headers={"X-Key": "hush"})
    trace_id = secrets.token_hex(16)
    context = {"traceparent": f"00-{trace_id}-{PARENT}-01", "tracestate": STATE}
    if way == "amqp":
        with pika.BlockingConnection(pika.URLParameters(product.amqp_url)) as connection:
            properties = pika.BasicProperties(headers=context | {"tenant": way})
            channel = connection.channel()
            channel.confirm_delivery()
            channel.basic_publish("tallyhook.events", "x", '"hush"', properties)
    elif way == "http":
        publish_by_http(product, way, context)
    else:
        insert = "INSERT INTO tallyhook_outbox (tenant, type, payload, traceparent) VALUES (%s, 'x', %s, %s)"
        query(database.url, insert, [way, '"hush"', context["traceparent"]])

    intake, failed, retry = collector.spans(trace_id, 3)
    assert (intake.kind, intake.parent_span_id.hex()) == (Span.SPAN_KIND_CONSUMER, PARENT)
    assert intake.name == f"process {attributes(intake)['messaging.destination.name']}"
    for span, hit in zip((failed, retry), sink.wait(2), strict=True):
        assert (span.name, span.kind, span.parent_span_id) == ("POST", Span.SPAN_KIND_CLIENT, intake.span_id)
        assert hit.headers["traceparent"] == f"00-{trace_id}-{span.span_id.hex()}-01"
        assert hit.headers.get("tracestate") == (None if way == "outbox" else STATE)
    assert (failed.status.code, attributes(failed)["error.type"]) == (Status.STATUS_CODE_ERROR, "503")
    expected = {"http.response.status_code": 200, "http.request.resend_count": 1, "server.port": sink.server_port}
    assert expected.items() <= attributes(retry).items() and retry.status.code == Status.STATUS_CODE_UNSET
    assert product.call("GET", f"/tenants/{way}/events")["data"][0]["trace_id"] == trace_id

    for hit in collector.hits:
        assert (hit.path, hit.headers["x-team"]) == ("/v1/traces", "blue")
        assert b"hush" not in hit.body and made["secret"].encode() not in hit.body
    resource = ExportTraceServiceRequest.FromString(collector.hits[0].body).resource_spans[0].resource
    assert attributes(resource)["service.name"] == "tallyhook"


def test_a_batch_links_to_its_events_and_an_unsampled_trace_gets_no_span(page, product, collector, sink):
    product.subscribe("batch", url=sink.url, batch={"max_events": 3, "max_wait": "1h"})
    unsampled = secrets.token_hex(16)
    contexts = [{"traceparent": f"00-{unsampled}-{PARENT}-00"}, {}, {}]
    ids = [publish_by_http(product, "batch", context)["id"] for context in contexts]
    sink.wait(1)
    traces = [product.call("GET", f"/tenants/batch/events/{one}")["trace_id"] for one in ids]
    intake, attempt = collector.spans(traces[1], 2)
    assert intake.parent_span_id == b""
    assert [link.trace_id.hex() for link in attempt.links] == [unsampled, traces[2]]
    assert collector.of_trace(unsampled) == []
    page.goto(portal(product, "batch"))
    page.goto(f"/console/tenants/batch/event?id={ids[0]}")
    says(page, traces[0])
    look(page, "trace")


def test_a_collector_that_never_answers_holds_up_neither_deliveries_nor_stopping(tmp_path, sink):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        traced = Product(tmp_path)
        traced.environment |= {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{mute.getsockname()[1]}",
            "OTEL_EXPORTER_OTLP_TIMEOUT": "600000",
            "OTEL_BSP_MAX_QUEUE_SIZE": "16",
            "OTEL_BSP_SCHEDULE_DELAY": "10",
        }
        with traced:
            traced.subscribe("acme", url=sink.url)
            traced.call("POST", "/tenants/acme/events/batch", json={"events": [{"type": "x", "data": 1}] * 300})
            assert len({hit.headers["traceparent"] for hit in sink.wait(300)}) == 300
            mute.settimeout(30)
            connection, _ = mute.accept()
            assert connection.recv(15) == b"POST /v1/traces"
        connection.close()


@pytest.mark.parametrize("wrong", ["TRACES_SAMPLER_ARG=1%", "BSP_SCHEDULE_DELAY=0", "EXPORTER_OTLP_PROTOCOL=grpc"])
def test_a_wrong_variable_is_named(collector, wrong):
    name, value = f"OTEL_{wrong}".split("=")
    environment = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": collector.url,
        name: value,
        "TALLYHOOK_AMQP_URL": f"amqp://127.0.0.1:{free_port()}",
        "TALLYHOOK_REDIS_URL": f"redis://127.0.0.1:{free_port()}",
        "TALLYHOOK_MASTER_KEY": "A" * 43 + "=",
        "TALLYHOOK_METRICS_LISTEN": "127.0.0.1:0",
    }
    with subprocess.Popen([PROGRAM, "deliverer"], env=environment, stderr=subprocess.PIPE, text=True) as process:
        line = next(line for line in process.stderr if "traces" in line or "unavailable" in line)
        process.kill()
    assert f"no traces are exported: {name} must be" in line


def test_a_tracestate_that_comes_in_two_headers_is_passed_on_whole(product, sink):
    product.subscribe("split", url=sink.url)
    body = b'{"type": "x", "data": 1}'
    with closing(http.client.HTTPConnection("127.0.0.1", product.port, timeout=30)) as connection:
        connection.putrequest("POST", "/v1/tenants/split/events")
        connection.putheader("Authorization", f"Bearer {TOKEN}")
        connection.putheader("traceparent", f"00-{secrets.token_hex(16)}-{PARENT}-00")
        for member in STATE.split(","):
            connection.putheader("tracestate", member)
        connection.putheader("Content-Length", len(body))
        connection.endheaders(body)
        assert connection.getresponse().status == 202
    sink.wait(1)
    assert sink.hits[0].headers["tracestate"] == STATE
