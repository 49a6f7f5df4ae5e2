"""The receiver packages as their users get them, outside the checkout, and their examples as processes."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

from harness import ROOT, TOOLS, eventually, free_port

PYTHON = [sys.executable, "-m"]
# How each example is run. Gunicorn loads the application, and then forks.
COMMANDS = {
    "fastapi_app.py": [*PYTHON, "uvicorn", "fastapi_app:app", "--host=127.0.0.1", "--port={port}", "--no-access-log"],
    "flask_app.py": [*PYTHON, "gunicorn", "flask_app:app", "--bind=127.0.0.1:{port}", "--preload", "--workers=2"],
    "feed_only.py": [sys.executable, "feed_only.py"],
    "express.mjs": ["node", "express.mjs"],
    "fetch.mjs": ["node", str(Path(__file__).with_name("serve_fetch.mjs")), "fetch.mjs"],
    "feed-only.mjs": ["node", "feed-only.mjs"],
}


class Installation:
    """An application's folder, with both packages installed and their examples and tests beside them."""

    def __init__(self, folder):
        self.source = folder / "source"
        self.app = folder / "app"
        self.environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "PYTHONPATH": str(folder / "packages")}
        unbuilt = shutil.ignore_patterns("node_modules", "dist", "__pycache__")
        shutil.copytree(ROOT / "receivers", self.source, ignore=unbuilt)
        for language in ("python", "typescript"):
            shutil.copytree(self.source / language / "examples", self.app, dirs_exist_ok=True)
        shutil.copytree(self.source / "python/tests", self.app / "python/tests")
        shutil.copytree(self.source / "typescript/test", self.app / "typescript/test")
        shutil.copy(self.source / "cases.json", self.app)
        # Both npm folders find the pinned tools and drivers above them, so nothing is downloaded.
        (folder / "node_modules").symlink_to(TOOLS / "node_modules")
        self.install_wheel(folder)
        self.install_tarball(folder)
        shutil.rmtree(self.source)

    def install_wheel(self, folder):
        self.run(*PYTHON, "pip", "wheel", "--no-index", "--no-build-isolation", "-w", folder, self.source / "python")
        self.run(*PYTHON, "pip", "install", "--no-index", "--target", folder / "packages", *folder.glob("*.whl"))

    def install_tarball(self, folder):
        self.run("npm", "pack", "--offline", "--pack-destination", folder, cwd=self.source / "typescript")
        (self.app / "package.json").write_text('{"private": true}')
        self.run("npm", "install", "--offline", "--no-audit", "--no-fund", *folder.glob("*.tgz"))

    def run(self, *command, cwd=None, **environment):
        """Returns what it printed."""
        environment = self.environment | environment
        ran = subprocess.run(command, cwd=cwd or self.app, env=environment, capture_output=True, text=True, timeout=400)
        assert ran.returncode == 0, ran.stdout + ran.stderr
        return ran.stdout


class Example:
    """One of the examples, as it stands. Give it its settings, and then enter it."""

    def __init__(self, installation, name):
        self.installation = installation
        self.name = name
        self.port = free_port()
        self.url = None if name.startswith("feed") else f"http://127.0.0.1:{self.port}/webhooks"
        self.log = installation.app / f"{name}.{self.port}.log"
        self.settings = {}

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        print(self.log.read_text())

    def start(self):
        command = [part.replace("{port}", str(self.port)) for part in COMMANDS[self.name]]
        environment = self.installation.environment | self.settings | {"HOST": "127.0.0.1", "PORT": str(self.port)}
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                command, cwd=self.installation.app, env=environment, stdout=log, stderr=log, start_new_session=True
            )
        eventually(self.name, lambda: not self.url or self.listens() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log.read_text()

    def kill(self):
        """With SIGKILL, and with the processes that it has forked."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        eventually(f"{self.name} to end", lambda: not self.listens())

    def listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
