"""A real memory limit for the processes that a test starts."""

import os
import secrets
from pathlib import Path

import pytest

from . import BINARY
from .waiting import becomes_true


class Cgroup:
    """Made below the tests' own cgroup. Skips the test where that is not allowed."""

    def __init__(self, mib: int) -> None:
        if "sanitize" in BINARY.parts:
            pytest.skip("the sanitizers keep freed memory")
        own = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().split())
        self._is_v1 = "memory" in own
        parent = "/memory" + own["memory"] if self._is_v1 else own.get("", "")
        self.dir = Path("/sys/fs/cgroup" + parent) / f"tightbeam-test-{secrets.token_hex(4)}"
        limit, swap = (("memory.limit_in_bytes", "memory.swappiness") if self._is_v1
                       else ("memory.max", "memory.swap.max"))
        try:
            self.dir.mkdir()
            (self.dir / limit).write_text(str(mib << 20))
            if (self.dir / swap).exists():
                (self.dir / swap).write_text("0")
        except OSError as error:
            self.remove()
            pytest.skip(f"cannot make a cgroup with a memory limit: {error}")

    @property
    def wrapper(self) -> tuple[str, ...]:
        """Runs the command that follows it inside the cgroup."""
        return "sh", "-c", 'echo $$ > "$0" && exec "$@"', str(self.dir / "cgroup.procs")

    def _figures(self, name: str) -> dict[str, int]:
        lines = (self.dir / name).read_text().splitlines()
        return {key: int(value) for key, value in map(str.split, lines)}

    def oom_kills(self) -> int:
        return self._figures("memory.oom_control" if self._is_v1 else "memory.events")["oom_kill"]

    def anonymous_mib(self) -> int:
        """What the kernel cannot take back, as it can the cache of files."""
        return self._figures("memory.stat")["rss" if self._is_v1 else "anon"] >> 20

    def remove(self) -> None:
        if os.path.isdir(self.dir):
            becomes_true(lambda: not (self.dir / "cgroup.procs").read_text())
            self.dir.rmdir()
