"""The programs in the docs, run as they are printed."""

import json
import os
import pty
import re
import socket
import subprocess
import sys

from harness import PROGRAM, ROOT, TOKEN, Product, code_blocks, eventually, free_port, node


def test_each_way_to_publish_delivers_an_event(product, sink):
    product.subscribe("acme", url=sink.url, ordered=True)
    path = f"{(ROOT / PROGRAM).parent}:{os.environ['PATH']}"
    environment = {"AMQP_URL": product.amqp_url, "TALLYHOOK_URL": product.url, "TALLYHOOK_TOKEN": TOKEN, "PATH": path}
    subprocess.run([sys.executable, "-c", code_blocks("publishing.md", "python")[0]], env=environment, check=True)
    node(code_blocks("publishing.md", "js")[0], **environment)
    for command in code_blocks("publishing.md", "sh") + code_blocks("api.md", "sh") + code_blocks("console.md", "sh"):
        subprocess.run(
            ["sh", "-ec", command.replace("curl", "curl --fail")], env=environment, check=True, capture_output=True
        )
    assert [json.loads(hit.body)["data"]["invoice"] for hit in sink.wait(4)] == ["A-1001", "A-1002", "A-1003", "A-1004"]
    eventually(
        "the API page's subscription", lambda: len(product.call("GET", "/tenants/acme/subscriptions")["data"]) == 2
    )


def test_the_guide_from_top_to_bottom(tmp_path):
    blocks, port = code_blocks("guide.md", "sh"), str(free_port())
    (tmp_path / "receiver.py").write_text(code_blocks("guide.md", "python")[0].replace("3000", port))
    with Product(tmp_path) as product:
        path = f"{(ROOT / PROGRAM).parent}:{os.environ['PATH']}"
        environment = {"TALLYHOOK_URL": product.url, "TALLYHOOK_TOKEN": TOKEN, "PATH": path}

        def run(some):
            script = "\n".join(some).replace("curl", "curl --fail --silent").replace("3000", port)
            return subprocess.check_output(["sh", "-ec", script], env=environment, cwd=tmp_path, text=True)

        assert "/portal/" in run(blocks[:3])
        with subprocess.Popen(
            [sys.executable, "receiver.py"], cwd=tmp_path, stdout=subprocess.PIPE, text=True
        ) as receiver:
            try:
                eventually("the receiver", lambda: socket.socket().connect_ex(("127.0.0.1", int(port))) == 0)
                run(blocks[3:4])
                first = sorted(receiver.stdout.readline()[:5] for _ in range(3))
                rest = run(blocks[4:])
                assert (first, receiver.stdout.readline()[:5]) == (["200 1", "200 3", "500 2"], "200 2")
            finally:
                receiver.terminate()
        assert '"id":"A-2-paid"' in rest and "Sending" in rest and "thk_" in rest


def test_the_sdk_calls_in_the_readme_and_on_the_svix_page(product):
    environment = {"TALLYHOOK_URL": product.url, "TALLYHOOK_TOKEN": TOKEN}
    for page in ("svix.md", "../README.md"):
        subprocess.run([sys.executable, "-c", code_blocks(page, "python")[-1]], env=environment, check=True)
    sent = {"A-1005-paid", "A-1006-paid"}
    eventually("both", lambda: sent <= {one["id"] for one in product.call("GET", "/tenants/acme/events")["data"]})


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
