"""Runs the binary: as a command that ends by itself, or as an instance that a test watches."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path
from typing import Any, Optional

from fakes import DEADLINE

from . import BINARY, procfs
from .process_log import SANITIZER_REPORT, ProcessLog
from .waiting import becomes_true

Environment = Optional[dict[str, str]]


def environment(extra: Environment = None) -> dict[str, str]:
    """None of the developer's keys or proxies reach the binary."""
    kept = ("PATH", "ASAN_OPTIONS", "UBSAN_OPTIONS", "LSAN_OPTIONS")
    return {name: os.environ[name] for name in kept if name in os.environ} | (extra or {})


def run(
    *args: Any, env: Environment = None, stdin: str = "", binary: Path = BINARY
) -> subprocess.CompletedProcess[str]:
    """Runs `tightbeam ARGS` to its end."""
    done = subprocess.run(
        [binary, *args], input=stdin, env=environment(env), cwd="/", timeout=DEADLINE,
        capture_output=True, encoding="utf-8",
    )
    assert done.returncode >= 0 and not SANITIZER_REPORT.search(done.stderr), done.stderr
    return done


class Process:
    """`tightbeam [-c FILE] ARGS`, in a session of its own so that its descendants can be found."""

    def __init__(
        self, config: Optional[Path], *args: str, env: Environment = None, binary: Path = BINARY,
        wrapper: tuple[str, ...] = (),
    ) -> None:
        command = [binary, "-c", config, *args] if config else [binary, *args]
        # setpriv ends the instance if pytest itself is killed.
        self._child = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *wrapper, *command],
            env=environment(env), cwd="/", start_new_session=True,
            stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE,
        )
        assert self._child.stderr
        self.pid = self._child.pid
        self.log = ProcessLog(self._child.stderr)
        self._exit_was_seen = False

    @property
    def running(self) -> bool:
        return self._child.poll() is None

    def family(self) -> dict[int, str]:
        """The title of this process and of each live descendant, by pid."""
        return {pid: procfs.title(pid) for pid in procfs.session_members(self.pid)}

    def signal(self, number: int) -> None:
        self._child.send_signal(number)

    def wait_takes_sigterm(self) -> None:
        """No program can handle a signal that comes while it is being loaded."""
        becomes_true(lambda: not self.running or procfs.takes_signal(self.pid, signal.SIGTERM))

    def wait(self) -> int:
        """The exit status, for the test to judge; returns once no descendant is left either."""
        self._exit_was_seen = True
        ended = self.log.wait_end() and becomes_true(lambda: not self.family())
        assert ended, f"still running: {self.family()}\n{self.log.text}"
        return self._child.wait(DEADLINE)

    def exit_status(self) -> int:
        """For a supervisor, to which no exit is a surprise; waits without a deadline."""
        return self._child.wait()

    def close(self) -> list[str]:
        """Ends the instance, and returns what is wrong with the way that it ran."""
        problems = []
        if not self._exit_was_seen:
            if not self.running:
                problems.append("it exited by itself")
            self.wait_takes_sigterm()
            self.signal(signal.SIGTERM)
            try:
                if status := self.wait():
                    problems.append(f"it exited with status {status}")
            except AssertionError:
                problems.append(f"these outlived SIGTERM: {self.family()}")
        for pid in self.family():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self._child.wait()
        return problems + [f"unexpected line: {line}" for line in self.log.alarms()]
