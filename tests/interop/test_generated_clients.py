"""Clients that two generators make from the OpenAPI document, used as they come."""

import importlib
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

from harness import TOKEN, TOOLS, node

PROGRAM = """
import createClient from "openapi-fetch";
import type { paths } from "./schema.js";
declare const process: { env: Record<string, string> };

const headers = { Authorization: `Bearer ${process.env.TOKEN}` };
const client = createClient<paths>({ baseUrl: process.env.URL, headers });
const tenant = "typescript";
const body = { url: process.env.SINK, dialect: "custom", options: { preset: "github" } };
const made = await client.POST("/v1/tenants/{tenant}/subscriptions", { params: { path: { tenant } }, body });
const params = { path: { tenant, id: made.data!.id } };
await client.PATCH("/v1/tenants/{tenant}/subscriptions/{id}", { params, body: { batch: null, retry: ["1s"] } });
const declared = { description: "", example: [1] };
await client.PUT("/v1/event-types/{name}", { params: { path: { name: "a" } }, body: declared });
await client.POST("/v1/tenants/{tenant}/subscriptions/{id}/rotate-secret", { params });
await client.POST("/v1/tenants/{tenant}/subscriptions/{id}/test", { params, body: { type: "a" } });
const replayed = await client.POST("/v1/tenants/{tenant}/subscriptions/{id}/replay", { params, body: { from: 2 } });
const feed = await client.GET("/v1/tenants/{tenant}/subscriptions/{id}/events", { params });
const first: { increment_id: number; type: string; data: unknown } = feed.data!.data[0];
const listed = await client.GET("/v1/tenants/{tenant}/events", { params: { path: { tenant }, query: { type: "a" } } });
const missing = await client.GET("/v1/tenants/{tenant}/events/{id}", { params });
const seen = [first.increment_id, first.data, replayed.data!.replayed];
seen.push(listed.data!.data[0].type, missing.error!.status);
console.log(JSON.stringify(seen));
"""


def run(*command, folder):
    ran = subprocess.run([str(part) for part in command], cwd=folder, capture_output=True, text=True)
    assert ran.returncode == 0 and "WARNING" not in (ran.stdout + ran.stderr).upper(), ran.stdout + ran.stderr


def test_typescript(product, sink):
    folder, programs = TOOLS / "generated", TOOLS / "node_modules/.bin"
    folder.mkdir(exist_ok=True)
    (folder / "use.mts").write_text(PROGRAM)
    run(programs / "openapi-typescript", f"{product.url}/openapi.json", "--output", "schema.d.ts", folder=folder)
    run(
        programs / "tsc",
        "--strict",
        "--module",
        "nodenext",
        "--target",
        "es2022",
        "--skipLibCheck",
        "use.mts",
        folder=folder,
    )
    assert node('import "./generated/use.mjs"', URL=product.url, TOKEN=TOKEN, SINK=sink.url) == '[1,[1],0,"a",404]'


def test_python(product, sink, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}", prepend=":")
    generate = ["openapi-python-client", "generate", "--meta", "none", "--output-path", "made", "--fail-on-warning"]
    run(*generate, "--url", f"{product.url}/openapi.json", folder=tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    models, called = importlib.import_module("made.models"), set()
    client = importlib.import_module("made").AuthenticatedClient(product.url, TOKEN)

    def call(name, *path, **arguments):
        (file,) = (tmp_path / "made/api").glob(f"*/{name}.py")
        answer = importlib.import_module(f"made.api.{file.parent.name}.{name}").sync_detailed(
            *path, client=client, **arguments
        )
        assert answer.status_code < 300, answer.content
        called.add(name)
        return answer.parsed

    call("put_tenant", "py", body=models.TenantSettings(name="Python"))
    assert call("read_tenant", "py").name == "Python" and "py" in [one.id for one in call("list_tenants").data]
    call("put_event_type", "b", body=models.EventTypeSettings(description="B", example={"n": 1}))
    assert call("read_event_type", "b").example == {"n": 1} and call("list_event_types").data
    own = (
        "py",
        call("create_subscription", "py", body=models.SubscriptionSettings(url=sink.url), idempotency_key="k").id,
    )
    assert call("change_subscription", *own, body=models.SubscriptionSettings(topics=["b"])).topics == ["b"]
    assert call("rotate_secret", *own).secret == call("read_secret", *own).secret
    event = call("test", *own).id
    call("publish", "py", body=models.NewEvent(type_="b", data=[1]))
    call("publish_batch", "py", body=models.NewEvents(events=[models.NewEvent(type_="b", data=None)]))
    sink.wait(3)
    assert [(one.increment_id, one.data) for one in call("feed", *own, after=1).data] == [(2, [1]), (3, None)]
    assert call("read_delivery", *own, 1).request.body and len(call("list_deliveries", *own).data) == 3
    assert call("read_event", "py", event).deliveries[0].increment_id == 1 and len(call("list_events", "py").data) == 3
    call("replay", *own, body=models.Replay(to=1))
    for name in ("pause", "resume", "recover", "read_subscription"):
        call(name, *own)
    assert call("list_subscriptions", "py").data and call("create_portal_link", "py").url
    key = call("create_key", "py")
    assert [one.id for one in call("list_keys", "py").data] == [key.id] and call("list_rejected").data == []
    for name in ("republish", "discard"):
        call(name, body=models.Selection())
    assert call("pause_all").paused and call("read_pause").paused and not call("resume_all").paused
    assert call("read_tenant_usage", "py").data[-1].day == call("read_usage").data[-1].day
    since = datetime(2020, 1, 1, tzinfo=UTC)
    call("bulk_replay", body=models.BulkReplay(since=since, dry_run=True))
    bulk = call("bulk_cancel", body=models.BulkCancel(type_="b", since=since, tenant="py", dry_run=True))
    assert call("read_bulk", bulk.id).count == call("stop_bulk", bulk.id).count == 2 and call("list_bulk").data
    token = call("create_token", body=models.NewToken(name="CI", role=models.Role.PUBLISH))
    assert [one.id for one in call("list_tokens").data] == [token.id]
    call("delete_token", token.id)
    assert call("list_audit").data[0].action == "token.deleted"
    assert call("list_subscriptions_in_state", state="paused").total == 0
    call("put_alert_email", "py", body=models.NewAlertEmail(email="ops@py.test"))
    assert call("read_alert_email", "py").email == "ops@py.test"
    exported = call("export_page", tenant="py").to_dict()
    again = models.ImportRequest.from_dict({"installation": exported["installation"], "item": exported["data"][-1]})
    assert call("import_item", body=again).outcome == "unchanged"
    call("erase_payload", "py", event)
    call("delete_key", "py", key.id)
    call("delete_subscription", *own)
    call("delete_event_type", "b")
    call("delete_tenant", "py")
    assert called == {file.stem for file in (tmp_path / "made/api").glob("*/[a-z]*.py")}
