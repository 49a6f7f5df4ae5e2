"""Takes JSON apart and keeps the text of each part. Malformed text raises ValueError."""

import json
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

_SPACE = " \t\r\n"
_NOT_SPACE = re.compile(f"[^{_SPACE}]")
_STRING_OR_BRACKET = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[\[\]{}]')
# It only finds where a value ends, so numbers stay text.
_SKIPPER = json.JSONDecoder(parse_int=str, parse_float=str)


def parse(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        # `int` refuses a text of more than 4,300 digits.
        return json.loads(text, parse_int=lambda digits: int(Decimal(digits)))


def fields(text: str) -> dict[str, str]:
    """The text of each value of an object."""
    parts = _parts(text, "{", "}")
    return {string(key): value for key, value in zip(parts, parts, strict=True)}


def items(text: str) -> list[str]:
    """The text of each item of an array."""
    return list(_parts(text, "[", "]"))


def string(text: str) -> str:
    if not text.startswith('"'):
        raise ValueError("a string is missing")
    return str(json.loads(text))


def count(text: str) -> int:
    if not text.isdigit():
        raise ValueError("a whole number is missing")
    return int(text)


def _parts(text: str, opening: str, closing: str) -> Iterator[str]:
    text = text.strip(_SPACE)
    if not (text.startswith(opening) and text.endswith(closing)):
        raise ValueError(f"{opening}{closing} is missing")
    last = len(text) - 1
    start = _after_space(text, 1)
    while start < last:
        end = _end_of_value(text, start)
        yield text[start:end]
        mark = _after_space(text, end)
        if mark == last:
            return
        if text[mark] not in ",:":
            raise ValueError("a comma is missing")
        start = _after_space(text, mark + 1)


def _after_space(text: str, start: int) -> int:
    found = _NOT_SPACE.search(text, start)
    if found is None:
        raise ValueError("the text ends early")
    return found.start()


def _end_of_value(text: str, start: int) -> int:
    try:
        return _SKIPPER.raw_decode(text, start)[1]
    except RecursionError:
        # A payload that is nested too deeply for Python must not hold up the events around it.
        return _closing_bracket(text, start)


def _closing_bracket(text: str, start: int) -> int:
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text, start):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(token[0], 0)
        if depth == 0:
            return token.end()
    raise ValueError("the text ends early")
