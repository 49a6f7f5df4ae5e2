"""Svix's own SDKs, in both their generations, against our copy of its API."""

import importlib
import json
import os
import re
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
import requests

from harness import TOKEN, TOOLS, eventually, node

# Routes that no SDK calls, or only one generation does. The end-to-end tests have them.
NOT_IN_SDKS = re.compile(r"alert-email|ping$|dashboard-access|\{(msg|endpoint)\}/attempt$")


@pytest.fixture(params=["1", "2"])
def sdk(request, product, monkeypatch):
    for name in [name for name in sys.modules if name.split(".")[0] == "svix"]:
        monkeypatch.delitem(sys.modules, name)
    if request.param == "1":
        monkeypatch.syspath_prepend(TOOLS / "svix-1")
    package, calls, send = importlib.import_module("svix"), [], httpx.Client.send
    assert package.__version__.startswith(request.param)

    def record(client, sent, **options):
        calls.append(f"{sent.method} {sent.url.path}")
        return send(client, sent, **options)

    def client(token):
        return package.Svix(token, package.SvixOptions(server_url=f"{product.url}/compat/svix"))

    monkeypatch.setattr(httpx.Client, "send", record)
    parts = {name: importlib.import_module(f"svix.{name}") for name in ("api", "models", "exceptions", "webhooks")}
    yield SimpleNamespace(**parts, client=client, admin=client(TOKEN), calls=calls, is_old=request.param == "1")
    for name in [name for name in sys.modules if name.split(".")[0] == "svix"]:
        del sys.modules[name]


def never_called(product, calls):
    paths = requests.get(f"{product.url}/compat/svix/api/v1/openapi.json", timeout=10).json()["paths"]
    served = [f"{method.upper()} /compat/svix{path}" for path, item in paths.items() for method in item]
    patterns = {route: re.sub(r"\{\w+\}", "[^/]+", route) + "/?" for route in served if not NOT_IN_SDKS.search(route)}
    assert len(patterns) > 40
    return [route for route, pattern in patterns.items() if not any(re.fullmatch(pattern, call) for call in calls)]


def test_every_operation_in_python(sdk, product, sink):
    svix, m, api, name = sdk.admin, sdk.models, sdk.api, os.urandom(4).hex()
    upsert, types = ("update", "filter_types") if sdk.is_old else ("upsert", "event_types")
    svix.health.get()

    kind, schemas = f"{name}.paid", {"1": {"type": "object", "examples": [{"n": 0}]}}
    assert svix.event_type.create(m.EventTypeIn(name=kind, description="a")).deprecated is False
    whole = (m.EventTypeUpdate if sdk.is_old else m.EventTypeUpsertIn)(description="b", schemas=schemas)
    assert getattr(svix.event_type, upsert)(kind, whole).schemas == schemas
    svix.event_type.patch(kind, m.EventTypePatch(group_name="Money"))
    assert (svix.event_type.get(kind).description, svix.event_type.get(kind).group_name) == ("b", "Money")
    assert kind in [one.name for one in svix.event_type.list().data]

    app = svix.application.create(m.ApplicationIn(name="A", uid=name, metadata={"k": "v"}))
    assert svix.application.get_or_create(m.ApplicationIn(name="B", uid=name)).id == app.id
    assert getattr(svix.application, upsert)(name, m.ApplicationIn(name="C", uid=name)).metadata == {}
    assert svix.application.patch(app.id, m.ApplicationPatch(name="D")).uid == name
    assert svix.application.get(name).name == "D" and app.id in [one.id for one in svix.application.list().data]

    given = m.EndpointIn(url=sink.url, uid="main", headers={"X-A": "1"}, throttle_rate=500, **{types: [kind]})
    endpoint, own = svix.endpoint.create(name, given), (name, "main")
    assert (getattr(endpoint, types), endpoint.channels, endpoint.throttle_rate) == ([kind], None, 500)
    whole = (m.EndpointUpdate if sdk.is_old else m.EndpointUpsertIn)(url=sink.url, uid="main")
    assert getattr(getattr(svix.endpoint, upsert)(name, endpoint.id, whole), types) is None
    svix.endpoint.patch(*own, m.EndpointPatch(description="d"))
    assert svix.endpoint.list(name).data == [svix.endpoint.get(*own)] and svix.endpoint.get(*own).description == "d"
    set_headers = svix.endpoint.update_headers if sdk.is_old else svix.endpoint.set_headers
    set_headers(*own, m.EndpointHeadersIn(headers={"Authorization": "hush", "X-B": "2"}))
    svix.endpoint.patch_headers(*own, m.EndpointHeadersPatchIn(headers={"X-C": "3"}, delete_headers=["x-b"]))
    headers = svix.endpoint.get_headers(*own)
    assert (headers.headers, headers.sensitive) == ({"X-C": "3"}, ["Authorization"])

    old, payload, since = svix.endpoint.get_secret(*own).key, {"name": "Zoë"}, datetime.now(UTC) - timedelta(hours=1)
    svix.endpoint.rotate_secret(*own, m.EndpointSecretRotateIn())
    new = svix.endpoint.get_secret(*own).key
    message = svix.message.create(name, m.MessageIn(event_type=kind, event_id="one", payload=payload, channels=["eu"]))
    read = svix.message.get(name, message.id, api.MessageGetOptions(with_content=True))
    assert (read.id, read.payload, read.timestamp, read.channels) == (message.id, payload, message.timestamp, ["eu"])
    assert [one.event_id for one in svix.message.list(name, api.MessageListOptions(channel="eu")).data] == ["one"]
    hit = sink.wait(1)[0]
    assert json.loads(hit.body) == payload and hit.headers["svix-id"] == hit.headers["webhook-id"] == message.id
    for secret in (old, new):
        sdk.webhooks.Webhook(secret).verify(hit.body, dict(hit.headers))
    with pytest.raises(sdk.exceptions.WebhookVerificationError):
        sdk.webhooks.Webhook(new).verify(hit.body + b" ", dict(hit.headers))

    attempts = svix.message_attempt
    (attempt,) = eventually("the attempt", lambda: attempts.list_by_msg(name, "one").data)
    assert (attempt.msg_id, attempt.endpoint_id, attempt.response_status_code) == (message.id, endpoint.id, 200)
    assert attempts.get(name, "one", attempt.id).id == attempts.list_by_endpoint(*own).data[0].id == attempt.id
    assert [(one.id, one.status) for one in attempts.list_attempted_messages(*own).data] == [(message.id, 0)]
    assert [(one.id, one.status) for one in attempts.list_attempted_destinations(name, "one").data] == [
        (endpoint.id, 0)
    ]
    assert svix.endpoint.get_stats(*own).success == 1
    attempts.expunge_content(name, "one", attempt.id)
    attempts.resend(name, message.id, "main")
    eventually("the second", lambda: [one.trigger_type for one in attempts.list_by_msg(name, "one").data] == [1, 0])
    assert svix.endpoint.recover(*own, m.RecoverIn(since=since)).status == "finished"
    svix.endpoint.replay_missing(*own, m.ReplayIn(since=since))
    svix.endpoint.bulk_replay(*own, m.BulkReplayIn(since=since))
    assert sink.wait(3)[2].headers["svix-id"] == message.id
    assert svix.endpoint.send_example(*own, m.EventExampleIn(event_type=kind)).payload == {"n": 0}
    sink.wait(4)
    svix.message.create(name, importlib.import_module("svix.api.message").message_in_raw(kind, "<é/> ", "text/xml"))
    assert (sink.wait(5)[4].body.decode(), sink.hits[4].headers["Content-Type"]) == ("<é/> ", "text/xml")
    svix.message.expunge_content(name, "one")
    assert svix.message.get(name, "one", api.MessageGetOptions(with_content=True)).payload == {"expired": True}

    access = svix.authentication.app_portal_access(name, m.AppPortalAccessIn())
    assert "Subscriptions" in requests.Session().get(access.url, timeout=10).text
    sdk.client(access.token).authentication.logout()
    svix.endpoint.delete(*own)
    svix.event_type.delete(kind)
    svix.application.delete(name)
    assert svix.event_type.get(kind).archived and never_called(product, sdk.calls) == []


def test_python_can_read_every_error_and_a_token_opens_one_application(sdk, sink):
    svix, m = sdk.admin, sdk.models
    own, other = (svix.application.create(m.ApplicationIn(name=name)).id for name in ("own", "other"))
    theirs = svix.endpoint.create(other, m.EndpointIn(url=sink.url)).id
    message = m.MessageIn(event_type="a", event_id="once", payload={})
    private = svix.message.create(other, message).id
    portal, viewer = (
        sdk.client(svix.authentication.app_portal_access(own, m.AppPortalAccessIn(read_only=flag)).token)
        for flag in (False, True)
    )
    mine = portal.endpoint.create(own, m.EndpointIn(url=sink.url)).id
    assert [one.id for one in viewer.endpoint.list(own).data] == [mine]
    refusals = [
        (409, "conflict", lambda: svix.message.create(other, message)),
        (401, "authentication_failed", lambda: sdk.client("wrong").application.list()),
        (403, "insufficient access", lambda: portal.message.create(own, message)),
        (403, "insufficient access", lambda: portal.application.list()),
        (403, "insufficient access", lambda: portal.application.delete(own)),
        (403, "insufficient access", lambda: viewer.endpoint.get_secret(own, mine)),
        (403, "insufficient access", lambda: viewer.endpoint.delete(own, mine)),
        (404, "not_found", lambda: portal.application.get(other)),
        (404, "not_found", lambda: portal.endpoint.get_secret(other, theirs)),
        (404, "not_found", lambda: portal.endpoint.get_secret(own, theirs)),
        (404, "not_found", lambda: portal.message.get(other, private)),
        (404, "not_found", lambda: portal.message.get(own, private)),
        (501, "not_implemented", lambda: svix.message.expunge_all_contents(own)),
    ]
    for status, code, call in refusals:
        with pytest.raises(sdk.exceptions.HttpError) as raised:
            call()
        assert (raised.value.status_code, raised.value.code) == (status, code)
    with pytest.raises(sdk.exceptions.HTTPValidationError) as raised:
        svix.message.create(own, m.MessageIn(event_type="a", payload={}, tags=["t"]))
    assert raised.value.detail[0].loc == ["body", "tags"]


@pytest.mark.parametrize("package", ["svix-1", "svix"])
def test_every_operation_in_typescript(product, package):
    script = (Path(__file__).parent / "svix_tour.mjs").read_text()
    calls = node(script, PACKAGE=package, URL=f"{product.url}/compat/svix", TOKEN=TOKEN).splitlines()
    assert never_called(product, calls) == []
