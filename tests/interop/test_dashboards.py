"""The dashboards, read by Grafana's own SDK. Their queries run in test_deploy.py."""

import json
import runpy

import pytest
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from harness import ROOT

GRAFANA = ROOT / "deploy/grafana"
FILES = {path.name: path.read_text() for path in sorted(GRAFANA.glob("dashboards/*.json"))}


def through_the_sdk(dashboard):
    """The SDK adds each required field that is missing, and drops each that the schema lacks."""
    register_default_plugins()
    model = Dashboard.from_json(dashboard)
    return json.loads(json.dumps(model, cls=JSONEncoder))


def test_the_files_are_what_the_sdk_builds():
    assert FILES == runpy.run_path(str(GRAFANA / "build.py"))["files"](), "run deploy/grafana/build.py"


@pytest.mark.parametrize("name", ["tallyhook-flow", "tallyhook-stuck"])
def test_a_dashboard_has_every_required_field_and_no_unknown_one(name):
    dashboard = json.loads(FILES[f"{name}.json"])
    assert dashboard["uid"] == name
    assert through_the_sdk(dashboard) == dashboard


@pytest.mark.parametrize(
    "damage",
    [
        lambda dashboard: dashboard["links"][0].pop("icon"),
        lambda dashboard: dashboard["panels"][0]["options"].pop("colorMode"),
        lambda dashboard: dashboard["panels"][-1]["options"]["tooltip"].pop("sort"),
        lambda dashboard: dashboard["panels"][-1]["fieldConfig"]["defaults"]["custom"].update(opacity=1),
        lambda dashboard: dashboard["panels"][0]["targets"][0].update(legend="typo"),
    ],
    ids=["link", "stat", "graph", "style", "query"],
)
def test_the_sdk_notices_a_missing_or_unknown_field(damage):
    dashboard = json.loads(FILES["tallyhook-flow.json"])
    damage(dashboard)
    assert through_the_sdk(dashboard) != dashboard
