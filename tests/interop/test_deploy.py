"""The files under deploy/: run where a tool here can run them, and validated where none can."""

import json
import math
import re
import shutil
import subprocess
import threading

import pytest
import requests
import yaml

from harness import PROGRAM, ROOT, TOOLS, eventually, free_port

DEPLOY = ROOT / "deploy"
DASHBOARDS = [json.loads(path.read_text()) for path in sorted(DEPLOY.glob("grafana/dashboards/*.json"))]
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]


def run(*command, **arguments):
    ran = subprocess.run(command, capture_output=True, text=True, **arguments)
    assert ran.returncode == 0, ran.stdout + ran.stderr


def metrics(product):
    return requests.get(f"http://127.0.0.1:{product.metrics_port}/metrics", timeout=10).text


@pytest.fixture
def prometheus(product, tmp_path):
    """Our own scrape settings and rules, aimed at the running product."""
    settings = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    del settings["scrape_configs"][0]["dns_sd_configs"]
    settings["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{product.metrics_port}"]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
    shutil.copy(DEPLOY / "prometheus/alerts.yml", tmp_path)
    address, log = f"127.0.0.1:{free_port()}", tmp_path / "log"
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    with log.open("w") as output, subprocess.Popen(["prometheus", *flags], cwd=tmp_path, stderr=output) as server:
        try:
            eventually("Prometheus", lambda: "ready to receive" in log.read_text())
            yield lambda query: requests.get(f"http://{address}/api/v1/query", {"query": query}, timeout=10).json()
        finally:
            server.terminate()


@pytest.fixture
def load(product, sink):
    """Steady events, a third of which need a retry."""
    sink.answer = lambda hit: (500 if len(sink.hits) % 3 == 0 else 200, b"")
    product.subscribe("load", url=sink.url, retry=["50ms"])
    stop = threading.Event()

    def publish():
        while not stop.wait(0.01):
            product.publish("load", "tick", "{}")

    publisher = threading.Thread(target=publish)
    publisher.start()
    yield
    stop.set()
    publisher.join()


def test_every_dashboard_query_returns_data_under_load(prometheus, load):
    def has_data(query):
        return any(not math.isnan(float(row["value"][1])) for row in prometheus(query)["data"]["result"])

    assert len(DASHBOARDS) == 2
    for dashboard in DASHBOARDS:
        assert dashboard["templating"]["list"][0]["type"] == "datasource"
        for panel in dashboard["panels"]:
            assert panel["description"] and panel["fieldConfig"]["defaults"]["unit"]
            for target in panel["targets"]:
                query = target["expr"].replace("$__rate_interval", "1m")
                eventually(query, lambda query=query: has_data(query), seconds=40)
    assert prometheus("ALERTS{alertstate='firing'}")["data"]["result"] == []


def test_promtool_passes_the_metrics_the_settings_and_the_alerts_unit_tests(product):
    run("promtool", "check", "metrics", input=metrics(product))
    run("promtool", "check", "config", "prometheus.yml", cwd=DEPLOY / "prometheus")
    run("promtool", "test", "rules", "alerts.test.yml", cwd=DEPLOY / "prometheus")


def test_alerts_use_real_metrics_and_the_docs_list_every_metric(product):
    exposed = metrics(product)
    for rule in RULES:
        assert all(f"\n{name}" in exposed for name in re.findall(r"tallyhook_\w+", rule["expr"])), rule["expr"]
    operations = (ROOT / "docs/operations.md").read_text()
    assert [name for name in re.findall(r"# TYPE tallyhook_(\w+)", exposed) if f"`{name}" not in operations] == []


def test_each_alert_links_to_its_own_heading_of_the_runbook():
    # The same text in every alert, so that a chart can replace it.
    base = '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}'
    headings = re.findall(r"^## (.+)", (ROOT / "docs/runbook.md").read_text(), re.M)
    for rule in RULES:
        assert rule["alert"] in headings
        assert rule["annotations"]["runbook_url"] == f"{base}/runbook#{rule['alert'].lower()}"


def test_the_files_that_cannot_be_started_here_are_valid(tmp_path):
    tool = TOOLS / "python/bin"
    run(tool / "hadolint", DEPLOY / "Dockerfile")
    run(tool / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    manifests = yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())["resources"]
    run(tool / "kubernetes-validate", "--strict", *manifests, cwd=DEPLOY / "kubernetes")
    for path in DEPLOY.glob("grafana/provisioning/*/*.yaml"):
        assert yaml.safe_load(path.read_text())["apiVersion"] == 1
    unit = tmp_path / "tallyhook.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/usr/local/bin/tallyhook", f'"{PROGRAM}"'))
    run("systemd-analyze", "verify", "--recursive-errors=no", unit)


def test_the_chart_takes_every_setting_but_secrets_and_ports():
    rows = re.findall(r"^\| (`[A-Z][^|]*)", (ROOT / "docs/settings.md").read_text(), re.M)
    documented = {name for row in rows if "†" not in row for name in re.findall(r"`([A-Z_]+)`", row)}
    schema = json.loads((DEPLOY / "helm/tallyhook/values.schema.json").read_text())
    assert set(schema["properties"]["settings"]["propertyNames"]["enum"]) == documented - {"LISTEN", "METRICS_LISTEN"}
