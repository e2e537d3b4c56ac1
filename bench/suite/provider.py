"""Runs bench/provider.c, and asks it things."""

import http.client
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Iterator

from .process import PATIENCE, TOOLS, Server

PORT = 9000
URL = f"http://127.0.0.1:{PORT}/v1"


@contextmanager
def serving(home: Path, *arguments: int) -> Iterator[None]:
    server = Server([TOOLS / "provider", PORT, *arguments], home)
    try:
        server.wait_listening(PORT)
        yield
    finally:
        server.ask_to_stop()
        server.wait_stopped()


def _get(path: str) -> list[int]:
    with closing(http.client.HTTPConnection("127.0.0.1", PORT, timeout=PATIENCE)) as connection:
        connection.request("GET", path)
        return [int(word) for word in connection.getresponse().read().split()]


def release() -> None:
    """Lets the answers that are held go on."""
    _get("/release")


class RequestMeter:
    """The requests that reach the provider from now on."""

    def __init__(self) -> None:
        self._before = _get("/")

    def mean_bytes(self) -> float:
        requests, size = (now - before for now, before in zip(_get("/"), self._before))
        return size / requests
