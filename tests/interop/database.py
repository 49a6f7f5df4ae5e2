"""A private PostgreSQL, and a PgBouncer for it: on loopback, with all their files in one folder."""

import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import psycopg

from harness import eventually, free_port

USER = "tallyhook"
PASSWORD = "the-password-of-the-tests"
# Neither server runs as root, so root runs them as this user.
NOBODY = 65534


def find(name):
    """Debian and Homebrew keep a folder for each version, none of which is on the PATH."""
    folders = [*Path("/usr/lib/postgresql").glob("*/bin"), *Path("/opt/homebrew/opt").glob("postgresql*/bin")]
    folders.sort(key=lambda folder: [int(part) for part in re.findall(r"\d+", str(folder))], reverse=True)
    found = shutil.which(name, path=os.pathsep.join([*map(str, folders), os.environ["PATH"], "/usr/sbin"]))
    assert found, f"{name} is not installed"
    return found


def command(name, *arguments):
    if os.geteuid() != 0:
        return [find(name), *arguments]
    # It keeps the right to pass through folders, since root's own are closed to others.
    rights = ["--clear-groups", "--inh-caps=+dac_override", "--ambient-caps=+dac_override"]
    return ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", *rights, find(name), *arguments]


def query(url, statement, values=None):
    """Runs a statement on a connection of its own, and returns the rows."""
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement, values)
        return cursor.fetchall() if cursor.description else []


class Server:
    """A process that speaks PostgreSQL's protocol."""

    def __init__(self, folder, stop_signal):
        self.folder = Path(folder).resolve()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = self.url_of("postgres")
        self.stop_signal = stop_signal

    def url_of(self, database):
        return f"postgres://{USER}:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def run(self, name, *arguments):
        log = self.folder / f"{name}.log"
        with log.open("a") as output:
            self.process = subprocess.Popen(command(name, *arguments), cwd=self.folder, stdout=output, stderr=output)
        eventually(name, lambda: self.process.poll() is not None or self.answers())
        assert self.process.poll() is None, log.read_text()

    def answers(self):
        try:
            return query(self.url, "SELECT 1")
        except psycopg.OperationalError:
            return False

    def stop(self):
        self.process.send_signal(self.stop_signal)
        self.process.wait(60)

    def __exit__(self, *_):
        self.stop()


class Database(Server):
    """`with Database(folder) as database:` gives `database.url`. It may be stopped and started meanwhile."""

    def __init__(self, folder):
        super().__init__(folder, signal.SIGINT)
        self.data = self.folder / "postgres"

    def __enter__(self):
        self.data.mkdir()
        if os.geteuid() == 0:
            os.chown(self.data, NOBODY, NOBODY)
        password = self.folder / "password"
        password.write_text(PASSWORD)
        options = [f"--username={USER}", "--auth=scram-sha-256", "--encoding=UTF8", "--no-locale", "--no-sync"]
        initdb = command("initdb", *options, f"--pwfile={password}", self.data)
        ran = subprocess.run(initdb, cwd=self.folder, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stderr
        (self.data / "postgresql.conf").write_text(
            f"port = {self.port}\n"
            "listen_addresses = '127.0.0.1'\n"
            "unix_socket_directories = ''\n"
            "dynamic_shared_memory_type = mmap\n"
            "fsync = off\n"
        )
        self.start()
        return self

    def start(self):
        self.run("postgres", "-D", self.data)

    def create(self, name):
        """Makes another database, and returns its URL."""
        query(self.url, f'CREATE DATABASE "{name}"')
        return self.url_of(name)


class PgBouncer(Server):
    """In transaction mode, before every database of that server. Its two connections to each take turns."""

    def __init__(self, folder, database):
        super().__init__(folder, signal.SIGKILL)
        self.database = database

    def __enter__(self):
        users = self.folder / "users.txt"
        users.write_text(f'"{USER}" "{PASSWORD}"\n')
        settings = self.folder / "pgbouncer.ini"
        settings.write_text(
            "[databases]\n"
            f"* = host=127.0.0.1 port={self.database.port}\n"
            "[pgbouncer]\n"
            "listen_addr = 127.0.0.1\n"
            f"listen_port = {self.port}\n"
            "unix_socket_dir =\n"
            "auth_type = scram-sha-256\n"
            f"auth_file = {users}\n"
            "pool_mode = transaction\n"
            "default_pool_size = 2\n"
            "server_round_robin = 1\n"
            "server_login_retry = 1\n"
        )
        self.run("pgbouncer", settings)
        return self
