"""For tests that write HTTP by hand, and look at the connection itself."""

import http.client
import json
import socket
from typing import Any, BinaryIO, NamedTuple

from .http_client import HttpClient


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def encoded(client: HttpClient, text: str = "Hi", **fields: Any) -> bytes:
    return json.dumps(client.protocol.request(text, **fields)).encode()


def whole_request(client: HttpClient, text: str = "Hi", **headers: str) -> bytes:
    body = encoded(client, text)
    return client.head(client.protocol.path(), len(body), dict(headers)) + body


def read_response(stream: BinaryIO) -> Response:
    """One with a content-length. Unlike an Exchange, it leaves the next one in `stream`."""
    status = int(stream.readline().split()[1])
    headers = http.client.parse_headers(stream)
    return Response(status, headers, stream.read(int(headers["content-length"])))


def read_to_end(connection: socket.socket) -> bytes:
    """Raises if the connection is reset."""
    with connection.makefile("rb") as stream:
        return stream.read()
