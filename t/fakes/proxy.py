"""An HTTP proxy that tunnels to one loopback port and nowhere else."""

import select
import socket
import ssl
from typing import Any, Optional

from .listener import Handler, Listener


class FakeProxy(Listener):
    def __init__(self, target_port: int, tls: Optional[ssl.SSLContext] = None) -> None:
        self.target = ("127.0.0.1", target_port)
        self.alias = ""  # Another HOST:PORT that leads there.
        self.tunnels: list[str] = []  # The HOST:PORT of each CONNECT.
        self.seen = bytearray()  # All that clients sent, headers included.
        super().__init__(_ProxyHandler, tls)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"


class _ProxyHandler(Handler):
    server: Any  # The FakeProxy.

    def do_CONNECT(self) -> None:
        self.close_connection = True
        self.server.tunnels.append(self.path)
        self.server.seen += self.headers.as_bytes()
        if self.path not in ("%s:%d" % self.server.target, self.server.alias):
            self.send_error(403)
            return
        with socket.create_connection(self.server.target) as upstream:
            self.send_response(200)
            self.end_headers()
            self._relay(upstream)

    def _relay(self, upstream: socket.socket) -> None:
        while True:
            for source in select.select([self.connection, upstream], [], [])[0]:
                data = source.recv(65536)
                if not data:
                    return
                if source is upstream:
                    self.connection.sendall(data)
                else:
                    self.server.seen += data
                    upstream.sendall(data)
