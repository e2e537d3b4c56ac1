"""What /proc says of the processes that a test started."""

import contextlib
import os
import re
import resource
import signal
from pathlib import Path
from typing import ContextManager, Iterator

import pytest

from .waiting import becomes_true

_PAGE = os.sysconf("SC_PAGE_SIZE")
_GONE = (FileNotFoundError, ProcessLookupError)


def session_members(leader: int) -> list[int]:
    """The live processes in the session of `leader`, whether or not it is alive itself."""
    members = []
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(*_GONE, PermissionError):
            if os.getsid(pid) == leader and is_alive(pid):
                members.append(pid)
    return members


def is_alive(pid: int) -> bool:
    try:
        return read(pid, "stat").rpartition(b") ")[2][:1] not in b"ZX"
    except _GONE:
        return False


@contextlib.contextmanager
def stopped(pid: int) -> Iterator[None]:
    """Keeps a process stuck."""
    os.kill(pid, signal.SIGSTOP)
    try:
        assert becomes_true(lambda: read(pid, "stat").rpartition(b") ")[2][:1] == b"T")
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


@contextlib.contextmanager
def _limited(pid: int, kind: int, most: int) -> Iterator[None]:
    before = resource.prlimit(pid, kind)
    resource.prlimit(pid, kind, (most, before[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, kind, before)


def out_of_descriptors(pid: int) -> ContextManager[None]:
    return _limited(pid, resource.RLIMIT_NOFILE, 3)


def disk_full(pid: int) -> ContextManager[None]:
    require_access(pid)
    return _limited(pid, resource.RLIMIT_FSIZE, 0)


def cpu_seconds(pid: int) -> float:
    fields = read(pid, "stat").rpartition(b") ")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def read(pid: int, name: str) -> bytes:
    return Path(f"/proc/{pid}/{name}").read_bytes()


def title(pid: int) -> str:
    """What ps(1) shows."""
    try:
        return read(pid, "cmdline").replace(b"\0", b" ").decode().strip()
    except _GONE:
        return ""


def takes_signal(pid: int, number: int) -> bool:
    """Whether it blocks or catches that signal, as a process does once it has started."""
    masks = re.findall(rb"Sig(?:Blk|Cgt):\s+(\w+)", read(pid, "status"))
    return any(int(mask, 16) >> (number - 1) & 1 for mask in masks)


def descriptors(pid: int) -> list[str]:
    """What each open descriptor refers to."""
    targets = []
    with contextlib.suppress(*_GONE):
        for number in os.listdir(f"/proc/{pid}/fd"):
            with contextlib.suppress(*_GONE):
                targets.append(os.readlink(f"/proc/{pid}/fd/{number}"))
    return targets


def require_access(pid: int) -> None:
    """Skips the test where the kernel does not let this user look into the process."""
    try:
        open(f"/proc/{pid}/mem", "rb").close()
    except PermissionError:
        pytest.skip("only root may look into this process")


def open_files_holding(pid: int, needle: bytes) -> list[str]:
    """Searches the regular files that the process has open, whether or not they have a name."""
    found = []
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(*_GONE):
            if link.is_file() and needle in link.read_bytes():
                found.append(os.readlink(link))
    return found


def _resident_mappings(pid: int) -> Iterator[tuple[int, int]]:
    pattern = r"^([0-9a-f]+)-([0-9a-f]+) (r[w-].[ps]).*?^Rss: +(\d+)"
    for start, end, mode, rss in re.findall(pattern, read(pid, "smaps").decode(), re.M | re.S):
        is_sanitizer_shadow = int(end, 16) - int(start, 16) > 1 << 34
        if int(rss) and "x" not in mode and not is_sanitizer_shadow:
            yield int(start, 16), int(end, 16)


def memory_holds(pid: int, needle: bytes) -> bool:
    """Searches the resident pages."""
    with open(f"/proc/{pid}/mem", "rb", 0) as mem, open(f"/proc/{pid}/pagemap", "rb", 0) as pages:
        for start, end in _resident_mappings(pid):
            entries = os.pread(pages.fileno(), (end - start) // _PAGE * 8, start // _PAGE * 8)
            # The top two bits of an entry say "present" and "swapped".
            for run in re.finditer(rb"[\x40-\xff]+", entries[7::8]):
                # Device pages and mappings that have just gone cannot be read.
                with contextlib.suppress(OSError):
                    offset = start + run.start() * _PAGE
                    if needle in os.pread(mem.fileno(), len(run[0]) * _PAGE, offset):
                        return True
    return False


def peak_memory(pid: int) -> int:
    """The most that has been resident, in bytes. 0 under ASan, which holds freed memory back."""
    if b"asan" in read(pid, "maps"):
        return 0
    line = next(each for each in read(pid, "status").splitlines() if each.startswith(b"VmHWM:"))
    return int(line.split()[1]) * 1024
