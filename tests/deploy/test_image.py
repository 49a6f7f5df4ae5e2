"""The image that build-image.sh made, started as the chart would start it, on loopback."""

import base64
import contextlib
import json
import os
import re
import secrets
import signal
import subprocess
from pathlib import Path

import pytest
import requests
from chart import containers, render, run
from standardwebhooks import Webhook

from harness import ROOT, TOKEN, Product, Sink, eventually, free_port

HOME = ROOT / "target/deploy"
BUILDAH = ["buildah", f"--root={HOME}/images", f"--runroot={HOME}/run", "--storage-driver=vfs"]


class Image:
    def __init__(self, container):
        self.container = container
        self.config = json.loads(run(*BUILDAH, "inspect", container))["OCIv1"]["config"]
        self.program = Path(run(*BUILDAH, "mount", container).strip()) / "usr/local/bin/tallyhook"

    def process(self, buildah):
        """Buildah starts the program through helpers of its own."""
        found = [buildah.pid]
        for pid in found:
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                if Path(f"/proc/{pid}/comm").read_text() == "tallyhook\n":
                    return pid
                for children in Path(f"/proc/{pid}/task").glob("*/children"):
                    found += map(int, children.read_text().split())
        return None

    @contextlib.contextmanager
    def start(self, container, secret, api_port):
        """Does for one of the chart's containers what a node would: its variables, its probes, and SIGTERM."""
        port = free_port()
        env = {"TALLYHOOK_LISTEN": f"127.0.0.1:{api_port}", "TALLYHOOK_METRICS_LISTEN": f"127.0.0.1:{port}"}
        for item in container["env"]:
            if "value" in item:
                env[item["name"]] = item["value"]
                continue
            source = item["valueFrom"]["secretKeyRef"]
            if source["key"] in secret or not source["optional"]:
                env[item["name"]] = secret[source["key"]]
        flags = [f"--env={name}={value}" for name, value in env.items()]
        program = [*self.config["Entrypoint"], *container["args"]]
        command = [*BUILDAH, "run", "--isolation=chroot", "--cap-drop=all", *flags, self.container, "--", *program]

        def passes(probe):
            assert buildah.poll() is None, f"{container['name']} stopped"
            with contextlib.suppress(requests.ConnectionError):
                return requests.get(f"http://127.0.0.1:{port}{container[probe]['httpGet']['path']}", timeout=10).ok

        with subprocess.Popen(command, stdin=subprocess.DEVNULL) as buildah:
            try:
                eventually("the liveness probe", lambda: passes("livenessProbe"))
                eventually("the readiness probe", lambda: passes("readinessProbe"))
                status = Path(f"/proc/{self.process(buildah)}/status").read_text()
                assert re.findall(r"^[UG]id:\s+(\d+)\s+(\d+)", status, re.M) == [("65532", "65532")] * 2
                yield
            finally:
                if pid := self.process(buildah):
                    os.kill(pid, signal.SIGTERM)
            assert buildah.wait(60) == 0


@pytest.fixture(scope="module")
def image():
    container = run(*BUILDAH, "from", "--pull-never", "localhost/tallyhook").strip()
    try:
        yield Image(container)
    finally:
        run(*BUILDAH, "rm", container)


@pytest.fixture(scope="module")
def secret(image, tmp_path_factory):
    """`dev` is here only for its servers. Its own roles have another namespace, so they see none of the events."""
    folder = tmp_path_factory.mktemp("servers")
    dev = Product(folder, archive=True)
    dev.command[0] = image.program
    with dev:
        redis = dict(line.split(" ", 1) for line in (folder / ".tallyhook/redis/redis.conf").read_text().splitlines())
        yield {
            "TALLYHOOK_ADMIN_TOKEN": TOKEN,
            "TALLYHOOK_MASTER_KEY": base64.b64encode(secrets.token_bytes(32)).decode(),
            "TALLYHOOK_AMQP_URL": dev.amqp_url,
            "TALLYHOOK_REDIS_URL": f"redis://:{redis['requirepass']}@127.0.0.1:{redis['port']}",
            "TALLYHOOK_ARCHIVE_URL": re.search(r"postgres(ql)?://\S+", dev.banner)[0],
        }


@pytest.mark.parametrize("mode", ["roles", "serve"])
def test_the_image_delivers_an_event_as_its_own_user(image, secret, mode, tmp_path):
    settings = {"NAMESPACE": mode, "ALLOW_NETWORKS": "127.0.0.1/32"}
    # Never started: it only calls the API on its port.
    client = Product(tmp_path)
    with Sink() as sink, contextlib.ExitStack() as pods:
        for container in containers(render({"mode": mode, "settings": settings})).values():
            pods.enter_context(image.start(container, secret, client.port))
        subscription = client.subscribe("acme", url=sink.url)
        client.publish("acme", "invoice.paid", '{"total": 42}')
        [hit] = sink.wait(1)
        assert Webhook(subscription["secret"]).verify(hit.body, dict(hit.headers))["data"] == {"total": 42}
