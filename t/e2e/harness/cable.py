"""A TCP proxy between a replica and its database, which a test can cut."""

import contextlib
import socket
import struct
import threading
from typing import Optional

_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_READY_FOR_QUERY = b"Z\0\0\0\5I"  # PostgreSQL says so once a statement is committed.


class Cable:
    """Passes connections to `port` on to `target_port`, both on loopback."""

    def __init__(self, target_port: int) -> None:
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self._sockets: set[socket.socket] = set()
        self._is_cut = False
        self._awaited: Optional[bytes] = None
        self._lock = threading.Lock()
        self.has_held_a_commit = threading.Event()
        self._requests_pass, self._replies_pass = threading.Event(), threading.Event()
        self.mend()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def lead_to(self, target_port: int) -> None:
        """Only new connections go there, as with a load balancer."""
        self._target = ("127.0.0.1", target_port)

    def cut(self) -> None:
        """Resets each connection, and each new one. Both ends notice at once."""
        self._is_cut = True
        for each in list(self._sockets):
            with contextlib.suppress(OSError):
                each.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
                each.shutdown(socket.SHUT_RD)
        self._let_pass()

    def silence(self) -> None:
        """A black hole: nothing passes, not even the end of a connection, and nobody is told."""
        self._requests_pass.clear()
        self._replies_pass.clear()

    def silence_replies(self) -> None:
        """The database still gets statements and commits them, but the replica hears nothing."""
        self._replies_pass.clear()

    def silence_replies_after(self, part: bytes) -> None:
        """Likewise from the next statement that has those bytes. See `has_held_a_commit`."""
        self.has_held_a_commit.clear()
        self._awaited = part

    def mend(self) -> None:
        """What was held up by a silence arrives now, as TCP would send it again."""
        with self._lock:
            self._awaited = None
        self._is_cut = False
        self._let_pass()

    def _let_pass(self) -> None:
        self._requests_pass.set()
        self._replies_pass.set()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near: socket.socket) -> None:
        self._requests_pass.wait()
        with contextlib.suppress(OSError), near, socket.create_connection(self._target) as far:
            self._sockets |= {near, far}
            if not self._is_cut:
                replies = threading.Thread(
                    target=self._pump, args=(far, near, self._replies_pass), daemon=True)
                replies.start()
                self._pump(near, far, self._requests_pass)
                replies.join()
            self._sockets -= {near, far}

    def _pump(self, source: socket.socket, sink: socket.socket, passes: threading.Event) -> None:
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                self._watch(data, passes)
                if passes.wait() and self._is_cut:
                    break
                sink.sendall(data)
        passes.wait()
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def _watch(self, data: bytes, passes: threading.Event) -> None:
        with self._lock:
            if passes is self._requests_pass and self._awaited and self._awaited in data:
                self.silence_replies()
        if passes is self._replies_pass and not passes.is_set() and _READY_FOR_QUERY in data:
            self.has_held_a_commit.set()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._listener.close()
        self.cut()
