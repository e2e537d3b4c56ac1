"""A loopback HTTP/1.1 listener with a thread for each connection, that stops at once."""

import contextlib
import socket
import ssl
import threading
from http.server import BaseHTTPRequestHandler
from typing import Any, Optional

from .refusal import Headers


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, format: str, *args: Any) -> None:
        """The fakes record requests instead of printing them."""

    def read_request(self) -> tuple[dict[str, str], bytes]:
        """The headers, with names in lower case, and the body."""
        headers = {name.lower(): ", ".join(self.headers.get_all(name)) for name in self.headers}
        length = int(headers.get("content-length", 0))
        raw = self.rfile.read(length)
        if len(raw) < length:
            raise ConnectionResetError
        return headers, raw

    def send_head(self, status: int, headers: Headers) -> None:
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def send_whole(self, status: int, body: bytes, headers: Headers) -> None:
        self.send_head(status, {
            "content-type": "application/json", "content-length": str(len(body)), **headers,
        })
        self.wfile.write(body)


class Listener:
    """Each handler finds this object as its `server`."""

    def __init__(
        self, handler: type[Handler], tls: Optional[ssl.SSLContext] = None, host: str = "127.0.0.1"
    ) -> None:
        self._handler: Any = handler
        self._tls = tls
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.create_server((host, 0), family=family, backlog=512)
        self._peers: list[socket.socket] = []
        self.port: int = self._socket.getsockname()[1]
        self.connections = 0  # How many were ever accepted.
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                peer, address = self._socket.accept()
                self.connections += 1
                if self._tls:
                    peer = self._tls.wrap_socket(peer, True, do_handshake_on_connect=False)
                self._peers.append(peer)
                threading.Thread(target=self._serve, args=(peer, address), daemon=True).start()

    def _serve(self, peer: socket.socket, address: Any) -> None:
        # A client may hang up, or reject the certificate, at any point.
        with contextlib.suppress(OSError), peer:
            self._handler(peer, address, self)

    def drop_connections(self) -> None:
        """Closes every connection, as a service does with those that have been idle."""
        for peer in list(self._peers):
            with contextlib.suppress(OSError):
                socket.socket.shutdown(peer, socket.SHUT_RDWR)

    def close(self) -> None:
        """A test may call this before the teardown does, to make the server unreachable."""
        if not self._acceptor.is_alive():
            return
        self._socket.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._socket.close()
        self.drop_connections()
