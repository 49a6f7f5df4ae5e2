"""Starts `tallyhook dev` and receivers on loopback."""

import contextlib
import itertools
import os
import re
import socket
import subprocess
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import requests
from requests.structures import CaseInsensitiveDict

ROOT = Path(__file__).resolve().parents[2]
TOOLS = ROOT / "target/tools"
PROGRAM = os.environ.get("PROGRAM", str(ROOT / "target/debug/tallyhook"))
TOKEN = "the-admin-token-of-the-tests"
PORTS = itertools.count(os.getpid() * 1009)


def free_port():
    """Never the same twice, and below those that the system hands out, so that it stays free."""
    while True:
        port = 12_000 + next(PORTS) % 20_000
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def eventually(what, look, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def code_blocks(page, language):
    """The fenced blocks of a page under docs/."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def node(script, **environment):
    """Runs a module from where the npm packages are, and returns what it printed."""
    command = ["node", "--input-type=module", "--eval", script]
    ran = subprocess.run(command, cwd=TOOLS, env=os.environ | environment, capture_output=True, text=True, timeout=60)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout.strip()


class Product:
    def __init__(self, folder, archive=False, **settings):
        self.command = [PROGRAM, "dev", *(["--archive"] if archive else [])]
        self.port, self.metrics_port = free_port(), free_port()
        self.url, self.folder = f"http://127.0.0.1:{self.port}", folder
        settings |= {"listen": f"127.0.0.1:{self.port}", "metrics_listen": f"127.0.0.1:{self.metrics_port}"}
        self.environment = {f"TALLYHOOK_{name.upper()}": value for name, value in settings.items()}
        self.environment |= {"PATH": os.environ["PATH"], "HOME": str(folder), "TALLYHOOK_ADMIN_TOKEN": TOKEN}

    def __enter__(self):
        log = self.folder / "dev.log"
        with log.open("w") as output:
            self.process = subprocess.Popen(
                self.command, cwd=self.folder, env=self.environment, stdout=output, stderr=output
            )
        eventually("Tallyhook", lambda: "Publish your own" in log.read_text() or self.process.poll() is not None)
        self.banner = log.read_text()
        assert self.process.poll() is None, self.banner
        self.amqp_url = re.search(r"amqp://\S+", self.banner)[0]
        return self

    def __exit__(self, *_):
        self.process.terminate()
        assert self.process.wait(60) == 0

    def call(self, method, path, **arguments):
        headers = {"Authorization": f"Bearer {TOKEN}"}
        answer = requests.request(method, f"{self.url}/v1{path}", headers=headers, timeout=30, **arguments)
        assert answer.ok, answer.text
        return answer.json() if answer.content else None

    def subscribe(self, tenant, **settings):
        return self.call("POST", f"/tenants/{tenant}/subscriptions", json=settings)

    def act(self, subscription, action="", method="POST", **arguments):
        path = f"/tenants/{subscription['tenant']}/subscriptions/{subscription['id']}/{action}"
        return self.call(method, path.rstrip("/"), **arguments)

    def reaches(self, subscription, **state):
        eventually(state, lambda: state.items() <= self.act(subscription, method="GET").items())

    def publish(self, tenant, kind, payload):
        """`payload` is JSON text, sent as it is."""
        return self.call("POST", f"/tenants/{tenant}/events", data=f'{{"type": "{kind}", "data": {payload}}}'.encode())


@dataclass
class Hit:
    path: str
    headers: CaseInsensitiveDict
    body: bytes


class Sink(ThreadingHTTPServer):
    """Records POSTs, and answers them with `self.answer(hit)`: a status and a body."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.hits = f"http://127.0.0.1:{self.server_port}", []
        self.answer = lambda hit: (200, b"")
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def wait(self, count):
        return eventually(f"{count} requests", lambda: len(self.hits) >= count and self.hits)


class Handler(BaseHTTPRequestHandler):
    def reply(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_HEAD(self):
        self.reply(200, b"")

    def do_POST(self):
        hit = Hit(self.path, CaseInsensitiveDict(self.headers), self.rfile.read(int(self.headers["Content-Length"])))
        status, body = self.server.answer(hit)
        self.server.hits.append(hit)
        self.reply(status, body)

    def log_message(self, *_):
        pass
