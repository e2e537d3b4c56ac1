"""What the epoll instances of a process are watching, from /proc."""

import contextlib
import re
from pathlib import Path

from . import procfs


def watched(pid: int, epoll: int) -> dict[int, int]:
    """The inode of each descriptor that the epoll instance watches. Empty for other descriptors."""
    info = procfs.read(pid, f"fdinfo/{epoll}").decode()
    entries = re.findall(r"^tfd: +(\d+) .* ino:([0-9a-f]+)", info, re.M)
    return {int(descriptor): int(inode, 16) for descriptor, inode in entries}


def instances(pid: int) -> dict[int, dict[int, int]]:
    """What each epoll instance watches, by its own descriptor."""
    found = {}
    for path in Path(f"/proc/{pid}/fdinfo").iterdir():
        with contextlib.suppress(FileNotFoundError):
            if entries := watched(pid, int(path.name)):
                found[int(path.name)] = entries
    return found


def connections_to(port: int) -> set[int]:
    """The inodes of the established IPv4 sockets whose peer has that port."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return {int(row[9]) for row in rows if row[2].endswith(f":{port:04X}") and row[3] == "01"}
