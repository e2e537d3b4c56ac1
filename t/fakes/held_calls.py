"""Puts a test between a program and some of its system calls, as a slow or failing disk would be.

It uses seccomp's notifications, and so also works for a static binary, and for workers that get no
LD_PRELOAD from their master.
"""

import ctypes
import fcntl
import os
import select
import struct
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Optional, TypeVar

SYNCS = ("fsync", "fdatasync")

_T = TypeVar("_T")
_PR_SET_NO_NEW_PRIVS = 38
_SET_MODE_FILTER, _NEW_LISTENER = 1, 8
_ALLOW, _NOTIFY = 0x7FFF0000, 0x7FC00000
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_RECEIVE, _SEND, _CONTINUE = 0xC0502100, 0xC0182101, 1
_NOTIFICATION = struct.Struct("=QIIiIQ6Q")


class Call:
    """Its thread waits until `proceed` or `answer`."""

    def __init__(self, listener: int, notification: bytes) -> None:
        self._listener = listener
        self._id, self.thread, *_ = fields = _NOTIFICATION.unpack(notification)
        self._first_argument = fields[6]

    @property
    def path(self) -> str:
        """Of the descriptor in the first argument; empty if the process is gone or undumpable."""
        with suppress(OSError):
            return os.readlink(f"/proc/{self.thread}/fd/{self._first_argument}")
        return ""

    def _send(self, error: int, flags: int) -> None:
        with suppress(OSError):  # It has been killed or interrupted.
            fcntl.ioctl(self._listener, _SEND, struct.pack("=QqiI", self._id, 0, -error, flags))

    def proceed(self) -> None:
        self._send(0, _CONTINUE)

    def answer(self, error: int = 0) -> None:
        """The call returns 0 or fails with that errno, and does nothing."""
        self._send(error, 0)


def _install_filter(names: Sequence[str]) -> int:
    """On this thread, and so on the processes that it starts. Returns the listener."""
    number_of = ctypes.CDLL("libseccomp.so.2").seccomp_syscall_resolve_name
    steps = [(_LOAD, 0, 0, 0)]
    for place, name in enumerate(names):
        steps.append((_JUMP_IF_EQUAL, len(names) - place, 0, number_of(name.encode())))
    steps += [(_RETURN, 0, 0, _ALLOW), (_RETURN, 0, 0, _NOTIFY)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    libc = ctypes.CDLL(None, use_errno=True)
    libc.prctl(_PR_SET_NO_NEW_PRIVS, *map(ctypes.c_long, (1, 0, 0, 0)))
    listener: int = libc.syscall(number_of(b"seccomp"), _SET_MODE_FILTER, _NEW_LISTENER, program)
    if listener < 0:
        raise OSError(ctypes.get_errno(), "cannot install a seccomp filter with a listener")
    return listener


class HeldCalls:
    """`handle` gets each call, on one thread, and may be replaced at any time."""

    def __init__(self, names: Sequence[str], handle: Optional[Callable[[Call], None]] = None):
        self.handle: Callable[[Call], None] = handle or Call.proceed
        self._starter = ThreadPoolExecutor(1)
        self._listener = self._starter.submit(_install_filter, names).result()
        self._stop = os.eventfd(0)
        self._receiver = threading.Thread(target=self._receive, daemon=True)
        self._receiver.start()

    def run(self, start: Callable[[], _T]) -> _T:
        """The calls of the processes that `start` starts are held."""
        return self._starter.submit(start).result()

    def _receive(self) -> None:
        poll = select.poll()
        for fd in self._listener, self._stop:
            poll.register(fd, select.POLLIN)
        while self._stop not in dict(poll.poll()):
            notification = bytearray(_NOTIFICATION.size)
            try:
                fcntl.ioctl(self._listener, _RECEIVE, notification)
            except FileNotFoundError:  # The caller has been killed or interrupted.
                continue
            self.handle(Call(self._listener, bytes(notification)))

    def close(self) -> None:
        """Once those processes have ended."""
        os.eventfd_write(self._stop, 1)
        self._receiver.join()
        self._starter.shutdown()
        os.close(self._listener)
        os.close(self._stop)


def after(seconds: float) -> Callable[[Call], None]:
    """A handler that makes each call take that much longer."""
    return lambda call: threading.Timer(seconds, call.proceed).start()
