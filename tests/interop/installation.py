"""Tallyhook's four roles and their three servers, each a process that a test may stop."""

import base64
import os
import shutil
import socket
import subprocess

import requests

from database import Database, query
from harness import PROGRAM, Product, eventually, free_port

ROLES = ["api", "producer", "scheduler", "deliverer"]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Installation(Product):
    def __init__(self, folder, **settings):
        self.ports = {name: free_port() for name in ["redis", "rabbitmq", "epmd", "erlang", *ROLES]}
        self.database = Database(folder / "database")
        self.amqp_url = f"amqp://guest:guest@127.0.0.1:{self.ports['rabbitmq']}"
        self.processes = {}
        servers = {
            "amqp_url": self.amqp_url,
            "redis_url": f"redis://127.0.0.1:{self.ports['redis']}",
            "archive_url": self.database.url,
            "outbox_url": self.database.url,
            "master_key": base64.b64encode(os.urandom(32)).decode(),
            "allow_networks": "127.0.0.0/8",
        }
        super().__init__(folder, **servers, **settings)

    def __enter__(self):
        self.start("epmd", "redis", "rabbitmq")
        self.database.__enter__()
        query(self.database.url, subprocess.check_output([PROGRAM, "outbox", "schema"], text=True))
        self.start(*ROLES)
        return self

    def __exit__(self, *_):
        self.stop(*reversed(self.processes))
        self.database.stop()

    def rabbitmq_environment(self):
        (self.folder / "rabbitmq.conf").write_text(f"listeners.tcp.1 = 127.0.0.1:{self.ports['rabbitmq']}\n")
        (self.folder / "plugins").write_text("[].\n")
        settings = {
            "NODENAME": "tests@localhost",
            "DIST_PORT": self.ports["erlang"],
            "CONFIG_FILE": self.folder / "rabbitmq.conf",
            "CONF_ENV_FILE": self.folder / "none",
            "ENABLED_PLUGINS_FILE": self.folder / "plugins",
            "MNESIA_BASE": self.folder / "rabbitmq",
            "LOG_BASE": self.folder,
            # With input allowed the script becomes the server, so signals reach it.
            "ALLOW_INPUT": 1,
            "SERVER_ADDITIONAL_ERL_ARGS": "-noinput -start_epmd false +sbwt none +sbwtdcpu none +sbwtdio none "
            "-kernel inet_dist_use_interface {127,0,0,1}",
        }
        return {f"RABBITMQ_{name}": str(value) for name, value in settings.items()}

    def launch(self, name):
        port = str(self.ports[name])
        environment = self.environment | {"ERL_EPMD_ADDRESS": "127.0.0.1", "ERL_EPMD_PORT": str(self.ports["epmd"])}
        if name == "epmd":
            command = ["epmd"]
        elif name == "redis":
            command = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--appendonly", "yes"]
        elif name == "rabbitmq":
            # Debian's own wrapper would change to another user.
            command = [shutil.which("rabbitmq-server", path=f"/usr/lib/rabbitmq/bin:{os.environ['PATH']}")]
            environment |= self.rabbitmq_environment()
        else:
            command = [PROGRAM, name]
            environment["TALLYHOOK_METRICS_LISTEN"] = f"127.0.0.1:{port}"
        with (self.folder / f"{name}.log").open("a") as log:
            return subprocess.Popen(command, cwd=self.folder, env=environment, stdout=log, stderr=log)

    def has_events_in_redis(self):
        scan = ["redis-cli", "-p", str(self.ports["redis"]), "--scan", "--pattern", "*:e:*"]
        return bool(subprocess.check_output(scan).strip())

    def is_ready(self, name):
        assert self.processes[name].poll() is None, (self.folder / f"{name}.log").read_text()
        port = self.ports[name]
        return listens(port) and (name not in ROLES or requests.get(f"http://127.0.0.1:{port}/readyz", timeout=30).ok)

    def start(self, *names):
        for name in names:
            self.processes[name] = self.launch(name)
            eventually(name, lambda name=name: self.is_ready(name))

    def stop(self, *names):
        for name in names:
            process = self.processes.pop(name)
            process.terminate()
            process.wait(60)
