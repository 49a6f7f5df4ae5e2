"""What a handler is given."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from . import _json


@dataclass(frozen=True)
class Event:
    id: str
    type: str
    timestamp: str
    """When the sender took the event in, in RFC 3339."""
    increment_id: int
    """The event's number in its subscription."""
    raw_data: str = field(repr=False)
    """The payload's JSON text, exactly as it was published."""
    erased: bool = False
    """The sender has erased the payload, and `data` is None."""

    @cached_property
    def data(self) -> Any:
        """The payload. Integers are exact, however large."""
        return _json.parse(self.raw_data)


@dataclass(frozen=True)
class Hole:
    """The numbers from `first` to `last` name no event any more."""

    first: int
    last: int
    reason: str
    """`expired`, `damaged`, `archive_lost`, `redis_lost` or `imported`."""


def parse_request(body: bytes) -> list[Event]:
    """One event, or a batch's."""
    fields = _json.fields(body.decode())
    if "events" in fields and "increment_id" not in fields:
        return parse_list(fields["events"])
    return [_event(fields)]


def parse_list(text: str) -> list[Event]:
    return [_event(_json.fields(item)) for item in _json.items(text)]


def _event(fields: dict[str, str]) -> Event:
    if "data" not in fields:
        raise ValueError("the payload is missing")
    return Event(
        id=_json.string(fields.get("id", "")),
        type=_json.string(fields.get("type", "")),
        timestamp=_json.string(fields.get("timestamp", "")),
        increment_id=_json.count(fields.get("increment_id", "")),
        raw_data=fields["data"],
        erased=fields.get("erased") == "true",
    )
