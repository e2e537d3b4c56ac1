"""Passes HTTP requests on to a server, streams its responses back, and keeps what it saw."""

import contextlib
import http.client
from typing import NamedTuple

from fakes.listener import Handler, Listener

_FRAMING = ("connection", "content-length", "keep-alive", "transfer-encoding")


class Passed(NamedTuple):
    path: str
    headers: dict[str, str]  # Names are in lower case.
    body: bytes
    status: int
    response_headers: dict[str, str]


class Recorder(Listener):
    def __init__(self, target: str) -> None:
        """`target` is HOST:PORT."""
        self.target = target
        self.exchanges: list[Passed] = []
        super().__init__(_PassThrough)
        self.address = f"127.0.0.1:{self.port}"


class _PassThrough(Handler):
    server: Recorder  # type: ignore[assignment]

    def do_POST(self) -> None:
        headers, body = self.read_request()
        with contextlib.closing(http.client.HTTPConnection(self.server.target)) as client:
            client.request("POST", self.path, body, headers)
            response = client.getresponse()
            answered = {name.lower(): value for name, value in response.getheaders()}
            self.server.exchanges.append(
                Passed(self.path, headers, body, response.status, answered)
            )
            self._send_back(response, answered)

    def _send_back(self, response: http.client.HTTPResponse, headers: dict[str, str]) -> None:
        self.send_response_only(response.status)
        for name in headers.keys() - _FRAMING:
            self.send_header(name, headers[name])
        self.send_header("transfer-encoding", "chunked")
        self.end_headers()
        while data := response.read1():
            self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))
        self.wfile.write(b"0\r\n\r\n")
