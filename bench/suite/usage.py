"""What some processes and all of their descendants use."""

import os
import time
from collections import defaultdict
from pathlib import Path

from .process import Failure


def _family(roots: list[int]) -> list[int]:
    children = defaultdict(list)
    for name in filter(str.isdigit, os.listdir("/proc")):
        try:
            stat = Path("/proc", name, "stat").read_bytes()
        except OSError:
            continue  # It has just ended.
        children[int(stat.rpartition(b")")[2].split()[1])].append(int(name))
    family = list(roots)
    for pid in family:
        family += children[pid]
    return family


def _cpu_clocks(roots: list[int]) -> dict[int, int]:
    # The id that clock_getcpuclockid(3) gives. That clock also counts threads that have ended.
    return {pid: time.clock_gettime_ns(~pid << 3 | 2) for pid in _family(roots)}


class CpuMeter:
    """User and system time from now on."""

    def __init__(self, roots: list[int]) -> None:
        self._roots = roots
        self._before = _cpu_clocks(roots)

    def microseconds(self) -> float:
        after = _cpu_clocks(self._roots)
        if not self._before.keys() <= after.keys():
            raise Failure("a process of the proxy ended while it was measured")
        return (sum(after.values()) - sum(self._before.values())) / 1000


def cpu_microseconds_so_far(root: int) -> float:
    """For a server whose children come and go. Those that have ended are counted too."""
    while True:
        fields = Path(f"/proc/{root}/stat").read_bytes().rpartition(b")")[2].split()
        of_ended = (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
        try:
            return of_ended * 1e6 + sum(_cpu_clocks([root]).values()) / 1000
        except OSError:
            continue  # A child has just ended, and now counts among those that have.


def pss_mib(roots: list[int]) -> float:
    rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in _family(roots))
    return sum(int(rollup.partition("\nPss:")[2].split()[0]) for rollup in rollups) / 1024


def descriptors(roots: list[int]) -> int:
    # Unlike fd, this is not root's alone when a process has made itself undumpable.
    return sum(len(os.listdir(f"/proc/{pid}/fdinfo")) for pid in _family(roots))
