"""The model "main" with the fallback "spare", and the ways in which a model can be down."""

from collections.abc import Callable
from typing import Any, Optional

from fakes.provider import FakeProvider
from fakes.script import Cut, HttpError, Ping, StreamError

from .config import Settings
from .history import History
from .sandbox import model

# Each has the code that the log gets.
OUTAGES: dict[str, tuple[Callable[[FakeProvider], object], int]] = {
    "unreachable": (lambda provider: provider.close(), 502),
    "408": (lambda provider: provider.reply(HttpError(408, "Timed out")), 408),
    "429": (lambda provider: provider.reply(HttpError(429, "Slow", {"retry-after": "60"})), 429),
    "500": (lambda provider: provider.reply(HttpError(500, "Broken")), 500),
    "503": (lambda provider: provider.reply(HttpError(503, body=b"<html>No upstream")), 503),
    "error event": (lambda provider: provider.reply(StreamError("Busy", 500)), 500),
    "cut": (lambda provider: provider.reply(Ping(), Cut()), 502),
}


def two_models(spare: Optional[Settings] = None, **main: Any) -> Settings:
    return {"models": [model("main", fallbacks=["spare"], **main), model("spare", **(spare or {}))],
            "default_model": "main"}


def logged_fallbacks(history: History) -> list[tuple[str, str, int]]:
    return [(line["from"], line["to"], line["code"]) for line in history.events("fallback")]
