"""Makes system calls from inside a process that a test started, as a debugger would. That shows
what the process's sandbox lets it do. Only for x86-64."""

import contextlib
import ctypes
import os
import platform
import re
import signal
from typing import Iterator, Union

import pytest

from . import procfs

_NUMBERS = {
    "read": 0, "write": 1, "close": 3, "mmap": 9, "socket": 41, "connect": 42, "bind": 49,
    "clone": 56, "execve": 59, "kill": 62, "rename": 82, "mkdir": 83, "unlink": 87, "chmod": 90,
    "ptrace": 101, "openat": 257, "process_vm_readv": 310, "pidfd_open": 434,
}
_SINGLESTEP, _GETREGS, _SETREGS, _DETACH, _SEIZE, _INTERRUPT = 9, 12, 13, 17, 0x4206, 0x4207
# Places in struct user_regs_struct.
_RAX, _ORIG_RAX, _RIP, _RSP = 10, 15, 16, 19
_ARGUMENTS = (14, 13, 12, 7, 9, 8)
_Registers = ctypes.c_long * 27
_WAIT_FOR_THREADS = 0x40000000
_AT_FDCWD = -100
_libc = ctypes.CDLL(None, use_errno=True)


class Inside:
    """A thread that is stopped."""

    def __init__(self, thread: int) -> None:
        self._thread = thread
        self._ptrace(_SEIZE)
        self._ptrace(_INTERRUPT)
        os.waitpid(thread, _WAIT_FOR_THREADS)
        self._saved = _Registers()
        self._ptrace(_GETREGS, ctypes.addressof(self._saved))
        self._memory = os.open(f"/proc/{thread}/mem", os.O_RDWR)
        vdso = re.search(rb"^(\w+)-(\w+) .*\[vdso\]", procfs.read(thread, "maps"), re.M)
        assert vdso
        start, end = int(vdso[1], 16), int(vdso[2], 16)
        self._instruction = start + os.pread(self._memory, end - start, start).index(b"\x0f\x05")
        self.scratch = self._saved[_RSP] - 4096  # Unused stack.

    def _ptrace(self, request: int, data: int = 0) -> None:
        if _libc.ptrace(*map(ctypes.c_long, (request, self._thread, 0, data))) != 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def call(self, name: str, *arguments: Union[int, bytes, os.PathLike[str], str]) -> int:
        """The call's result, which is minus the errno for a failure."""
        registers = _Registers(*self._saved)
        registers[_RAX], registers[_ORIG_RAX] = _NUMBERS[name], -1
        registers[_RIP] = self._instruction
        for number, place in enumerate(_ARGUMENTS):
            value = arguments[number] if number < len(arguments) else 0
            if not isinstance(value, int):
                address = self.scratch + 512 * number
                os.pwrite(self._memory, os.fsencode(value) + b"\0", address)
                value = address
            registers[place] = value
        self._ptrace(_SETREGS, ctypes.addressof(registers))
        while registers[_RIP] == self._instruction:
            self._ptrace(_SINGLESTEP)
            assert os.WSTOPSIG(os.waitpid(self._thread, _WAIT_FOR_THREADS)[1]) == signal.SIGTRAP
            self._ptrace(_GETREGS, ctypes.addressof(registers))
        return int(registers[_RAX])

    def opens(self, path: Union[os.PathLike[str], str], flags: int = os.O_RDONLY) -> bool:
        fd = self.call("openat", _AT_FDCWD, path, flags, 0o600)
        return fd >= 0 and self.call("close", fd) == 0

    def read(self, fd: int) -> bytes:
        size = self.call("read", fd, self.scratch, 512)
        return os.pread(self._memory, size, self.scratch)

    def leave(self) -> None:
        os.close(self._memory)
        self._ptrace(_SETREGS, ctypes.addressof(self._saved))
        self._ptrace(_DETACH)


@contextlib.contextmanager
def inside(thread: int) -> Iterator[Inside]:
    if platform.machine() != "x86_64":
        pytest.skip("the system calls are those of x86-64")
    procfs.require_access(thread)
    stopped = Inside(thread)
    try:
        yield stopped
    finally:
        stopped.leave()
