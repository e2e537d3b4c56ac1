"""A client that takes all it can of a controller's turns, connections and memory."""

import contextlib
import json
import socket
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Iterator

from .process import PATIENCE, Failure

UPLOAD = 256 * 1024
SILENT_MAX = 2000
ROUNDS_A_SECOND = 200


def _connect(port: int) -> socket.socket:
    return socket.create_connection(("127.0.0.1", port), PATIENCE)


def _head(token: str, length: int, more: str = "") -> bytes:
    return (
        "POST /v1/chat/completions HTTP/1.1\r\nHost: 127.0.0.1\r\n"
        f"Authorization: Bearer {token}\r\nContent-Length: {length}\r\n{more}\r\n"
    ).encode()


def _stall_uploads(port: int, token: str, opened: contextlib.ExitStack) -> None:
    """Until one is refused."""
    while True:
        upload = opened.enter_context(_connect(port))
        upload.sendall(_head(token, UPLOAD, "Expect: 100-continue\r\n"))
        if not upload.recv(1000).startswith(b"HTTP/1.1 100"):
            return
        upload.sendall(b" " * (UPLOAD - 1))


def _keep_asking(http_port: int, grpc_port: int, token: str, stops: Event) -> None:
    """Each round is a turn, which finds no room, and a silent connection to each listener."""
    body = json.dumps({"model": "default", "messages": [{"role": "user", "content": "Hi"}]})
    silent: deque[socket.socket] = deque()
    due = time.monotonic()
    while not stops.wait(max(0, due - time.monotonic())):
        due += 1 / ROUNDS_A_SECOND
        with _connect(http_port) as connection:
            connection.sendall(_head(token, len(body)) + body.encode())
            if not connection.recv(1000).startswith((b"HTTP/1.1 429", b"HTTP/1.1 503")):
                raise Failure("the flooding client has not reached its share")
        silent.extend([_connect(http_port), _connect(grpc_port)])
        while len(silent) > SILENT_MAX:
            silent.popleft().close()
    for connection in silent:
        connection.close()


@contextlib.contextmanager
def flooding(http_port: int, grpc_port: int, token: str) -> Iterator[None]:
    """The client must hold its share of the open turns already."""
    stops = Event()
    with contextlib.ExitStack() as opened, ThreadPoolExecutor() as pool:
        _stall_uploads(http_port, token, opened)
        asking = pool.submit(_keep_asking, http_port, grpc_port, token, stops)
        try:
            yield
        finally:
            stops.set()
        asking.result()
