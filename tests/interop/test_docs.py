"""The programs in the docs, run as they are printed."""

import json
import os
import pty
import re
import socket
import subprocess
import sys

from database import Database
from harness import PROGRAM, ROOT, TOKEN, Product, code_blocks, eventually, free_port, node


def test_each_way_to_publish_delivers_an_event(product, sink):
    product.subscribe("acme", url=sink.url, ordered=True)
    path = f"{(ROOT / PROGRAM).parent}:{os.environ['PATH']}"
    environment = {"AMQP_URL": product.amqp_url, "TALLYHOOK_URL": product.url, "TALLYHOOK_TOKEN": TOKEN, "PATH": path}
    subprocess.run([sys.executable, "-c", code_blocks("publishing.md", "python")[0]], env=environment, check=True)
    node(code_blocks("publishing.md", "js")[0], **environment)
    for command in code_blocks("publishing.md", "sh") + code_blocks("console.md", "sh"):
        subprocess.run(
            ["sh", "-ec", command.replace("curl", "curl --fail")], env=environment, check=True, capture_output=True
        )
    assert [json.loads(hit.body)["data"]["invoice"] for hit in sink.wait(4)] == ["A-1001", "A-1002", "A-1003", "A-1004"]


def shape(value):
    """The names of the fields, at every depth."""
    if isinstance(value, dict):
        return {name: shape(inner) for name, inner in value.items()}
    return [shape(inner) for inner in value[:1]] if isinstance(value, list) else None


def test_the_api_page_s_requests_get_the_replies_that_it_shows(tmp_path):
    statuses = re.findall(r"The reply is (\d{3})", (ROOT / "docs/api.md").read_text())
    examples = zip(code_blocks("api.md", "sh"), statuses, code_blocks("api.md", "json"), strict=True)
    nobody = str(free_port())
    with Product(tmp_path) as product:
        environment = {"TALLYHOOK_URL": product.url, "TALLYHOOK_TOKEN": TOKEN, "PATH": os.environ["PATH"]}
        for command, status, shown in examples:
            script = command.replace("curl", "curl --silent --write-out '%{http_code}'").replace("3000", nobody)
            printed = subprocess.check_output(["sh", "-ec", script], env=environment, text=True)
            reply = json.loads(printed[:-3])
            assert (printed[-3:], shape(reply)) == (status, shape(json.loads(shown))), command
            if "feed_token" in reply:
                subscription = reply
                environment |= {"SUBSCRIPTION": reply["id"], "FEED_TOKEN": reply["feed_token"]}
            if reply == {"id": "A-1-paid"}:
                product.reaches(subscription, last_error="connection refused")


def test_the_guide_from_top_to_bottom(tmp_path):
    schema, start, *publishing, install, another, look, key = code_blocks("guide.md", "sh")
    # The harness starts the product, and the package is used from its source.
    assert "tallyhook dev" in start and "./receivers/python" in install
    port = str(free_port())
    (tmp_path / "receiver.py").write_text(code_blocks("guide.md", "python")[0].replace("3000", port))
    environment = {
        "PATH": f"{(ROOT / PROGRAM).parent}:{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT / "receivers/python/src"),
        "PYTHONDONTWRITEBYTECODE": "1",
    }

    def run(*blocks):
        script = "\n".join(blocks).replace("curl", "curl --fail --silent").replace("3000", port)
        return subprocess.check_output(["sh", "-ec", script], env=environment, cwd=tmp_path, text=True)

    log = tmp_path / "receiver.log"

    def handled():
        return re.findall(r"handled (\d A-\d)", log.read_text())

    with Database(tmp_path / "database") as database:
        environment["DATABASE_URL"] = database.url
        run(schema)
        with Product(tmp_path, outbox_url=database.url) as product, log.open("w") as output:
            environment |= {"TALLYHOOK_URL": product.url, "TALLYHOOK_TOKEN": TOKEN}
            assert "/portal/" in run(*publishing)
            subscription = json.loads((tmp_path / "subscription.json").read_text())
            product.reaches(subscription, pending=2)
            command = [sys.executable, "receiver.py"]
            with subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=output) as receiver:
                try:
                    eventually("what was missed", lambda: len(handled()) == 2)
                    eventually("the receiver", lambda: socket.socket().connect_ex(("127.0.0.1", int(port))) == 0)
                    printed = run(another, look, key)
                    product.reaches(subscription, delivered=3)
                    eventually("the third event", lambda: len(handled()) >= 3)
                finally:
                    receiver.terminate()
    assert handled() == ["1 A-1", "2 A-2", "3 A-3"]
    assert "A-2-paid" in printed and "thk_" in printed


def test_the_sdk_calls_on_the_svix_page(product):
    environment = {"TALLYHOOK_URL": product.url, "TALLYHOOK_TOKEN": TOKEN}
    subprocess.run([sys.executable, "-c", code_blocks("svix.md", "python")[0]], env=environment, check=True)
    eventually(
        "the message",
        lambda: "A-1005-paid" in [one["id"] for one in product.call("GET", "/tenants/acme/events")["data"]],
    )


def test_every_link_between_pages_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
        return [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]

    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_archive_page_s_queries_run(tmp_path, sink):
    sink.answer = lambda hit: (500 if hit.headers["Webhook-Increment-Id"] == "2" else 200, b"")
    with Product(tmp_path, archive=True) as product:
        product.subscribe("acme", url=sink.url, retry=[])
        for count in range(3):
            product.publish("acme", "count", count)
        url = re.search(r"postgres://\S+", product.banner)[0]
        for query, wanted in zip(code_blocks("archive.md", "sql"), ["acme|3|", "500 Internal", "|2|"], strict=True):
            command = ["psql", url, "--no-align", "--command", query]
            environment = os.environ | {"PGTZ": "UTC"}
            eventually(query, lambda: wanted in subprocess.check_output(command, text=True, env=environment))  # noqa: B023


def test_a_deletion_asks_first_on_a_terminal(product):
    path = f"/tenants/asked/subscriptions/{product.subscribe('asked')['id']}"
    command = [PROGRAM, "tenants", "delete", "asked", "--server", product.url, "--token", TOKEN]
    for typed, is_deleted in [(b"\n", False), (b"y\n", True)]:
        keyboard, terminal = pty.openpty()
        os.write(keyboard, typed)
        ran = subprocess.run(command, stdin=terminal, capture_output=True, text=True, timeout=60)
        os.close(keyboard)
        os.close(terminal)
        assert "Delete the tenant `asked`" in ran.stderr and (ran.returncode == 0) == is_deleted
        assert is_deleted or product.call("GET", path)


def test_the_notices_reach_a_chat_as_text(tmp_path, sink):
    settings = json.loads(code_blocks("alerts.md", "json")[0]) | {"url": f"{sink.url}/chat"}
    sink.answer = lambda hit: (200 if hit.path == "/chat" else 500, b"")
    with Product(tmp_path, failing_after="1s", disable_after="4s") as product:
        product.subscribe("_system", **settings)
        product.subscribe("acme", url=sink.url, retry=["200ms"] * 50)
        product.publish("acme", "x", "1")
        eventually("three notices", lambda: len([hit for hit in sink.hits if hit.path == "/chat"]) == 3)
    texts = sorted(json.loads(hit.body)["text"] for hit in sink.hits if hit.path == "/chat")
    assert [text.split(" for acme")[0] for text in texts] == [
        f"subscription.{kind}" for kind in ["disabled", "expiring", "failing"]
    ]
    assert "answered 500" in texts[2]
