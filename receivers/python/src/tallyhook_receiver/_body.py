"""Reads a request's body, up to a limit, since anyone can send one."""

from collections.abc import AsyncIterable
from typing import Protocol

from ._errors import Refused

# Above the largest batch that the sender makes.
_MOST_BYTES = 20 << 20


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


def read(source: bytes | Readable) -> bytes:
    # Whatever is no stream goes on to the verifier, which says what is wrong with it.
    if not hasattr(source, "read"):
        return source
    body = bytearray()
    while chunk := source.read(1 << 16):
        _append(body, chunk)
    return bytes(body)


async def read_async(source: bytes | AsyncIterable[bytes]) -> bytes:
    if not isinstance(source, AsyncIterable):
        return source
    body = bytearray()
    async for chunk in source:
        _append(body, chunk)
    return bytes(body)


def _append(body: bytearray, chunk: bytes) -> None:
    if len(body) + len(chunk) > _MOST_BYTES:
        raise Refused("size", "the body is too large")
    body.extend(chunk)
