"""Renders the chart, and reads what it made."""

import json
import subprocess

import yaml

from harness import ROOT

CHART = ROOT / "deploy/helm/tallyhook"


def attempt(*command, **arguments):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **arguments)


def run(*command, **arguments):
    ran = attempt(*command, **arguments)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    return ran.stdout


def parse(text):
    return {(item["kind"], item["metadata"]["name"]): item for item in yaml.safe_load_all(text) if item}


def render(values, chart=CHART):
    return parse(run("helm", "template", "tallyhook", chart, "--values=-", input=json.dumps(values)))


def containers(objects):
    """By role."""
    pods = [item["spec"]["template"]["spec"] for (kind, _), item in objects.items() if kind == "Deployment"]
    return {container["name"]: container for pod in pods for container in pod["containers"]}
