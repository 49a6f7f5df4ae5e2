"""The cases that every language's receiver passes."""

import json
from pathlib import Path

import pytest
from tallyhook_receiver import Behind, MemoryStore, Move, Refused, Verifier

from sender import signed

CASES = json.loads((Path(__file__).parents[2] / "cases.json").read_bytes())


@pytest.mark.parametrize("case", CASES["signatures"], ids=lambda case: case["name"])
def test_signature(case):
    try:
        Verifier(case["secret"]).verify(case["body"].encode(), case["headers"], now=case["now"])
        outcome = "ok"
    except Refused as refusal:
        outcome = refusal.reason
    assert outcome == case["expect"]


@pytest.mark.parametrize("case", CASES["streams"], ids=lambda case: case["name"])
def test_stream(case, feed, make):
    feed.add(*case["feed"]["events"])
    feed.holes = case["feed"]["holes"]
    feed.head = case["feed"]["head"]
    feed.page = case["feed"]["page"]
    store = MemoryStore()
    store.advance(Move("acme/sub_1", 0, case["position"]), lambda _: None)
    seen = []

    def handle(event, _):
        assert event.data == json.loads(event.raw_data)
        seen.append({"number": event.increment_id, "id": event.id, "data": event.raw_data, "erased": event.erased})

    def on_hole(hole, _):
        seen.append({"hole": [hole.first, hole.last], "reason": hole.reason})

    receiver = make(handle, store, on_hole=on_hole)
    for body in case["requests"]:
        receiver.accept(*signed(body))
    try:
        receiver.catch_up()
    except Behind as behind:
        seen.append({"behind": behind.head})
    assert seen == case["expect"]
