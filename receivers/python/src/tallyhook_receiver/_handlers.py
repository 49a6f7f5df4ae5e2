"""Calls the user's functions, and makes sure that they have really run."""

import inspect
from collections.abc import Callable
from typing import ParamSpec

P = ParamSpec("P")

_RULE = (
    "{} must be a plain function, not `async def` or a generator: "
    "it runs in the receiver's own thread, so it may block without holding up an event loop"
)


def plain(name: str, function: Callable[P, object]) -> Callable[P, None]:
    """Refuses a function whose body a call would not run, since its event would count as handled."""
    if not callable(function):
        raise TypeError(f"{name} must be a function")
    kinds = (inspect.iscoroutinefunction, inspect.isasyncgenfunction, inspect.isgeneratorfunction)
    if any(is_kind(function) for is_kind in kinds):
        raise TypeError(_RULE.format(name))

    def call(*arguments: P.args, **keywords: P.kwargs) -> None:
        result = function(*arguments, **keywords)
        # A lambda or a decorator hides the kind until now.
        if inspect.iscoroutine(result):
            result.close()
        if inspect.isawaitable(result) or inspect.isasyncgen(result) or inspect.isgenerator(result):
            raise TypeError(_RULE.format(name))

    return call
