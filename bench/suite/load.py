"""Runs the load client, bench/load."""

import json
import os
import select
import subprocess
from dataclasses import asdict, dataclass, field
from itertools import count

from .process import PATIENCE, TOOLS, Failure

SECOND = 1_000_000
UNLIMITED = 10**9

# Its turns (the count of them), when it started and ended, and percentiles such as first_p50,
# later_p99 and turn_p50. Times are microseconds; the clock is the monotonic one.
Outcome = dict[str, int]

_names = count()


def new_name() -> int:
    return next(_names)


@dataclass(frozen=True)
class Work:
    """bench/load/load.h explains these. The defaults are one short turn of 2 KB."""

    deltas: int = 5
    tokens: int = 1
    interval: int = 0
    hold: bool = False
    streams: int = 1
    turns: int = 1
    duration: int = 0
    spread: int = 0
    system_size: int = 1800
    message_size: int = 100
    image_size: int = 0
    result_size: int = 0
    speaks_messages: bool = False
    per_conversation: int = 1
    client: int = 0
    stays: bool = False
    name: int = field(default_factory=new_name)


class Load:
    """For a `with` statement. It is ready to begin as soon as it is told to."""

    def __init__(self, work: Work, target: list[str]) -> None:
        settings = [f"{name}={int(value)}" for name, value in asdict(work).items()]
        self._process = subprocess.Popen(
            [str(TOOLS / "load"), *settings, *target],
            env={"PATH": os.defpath},
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        self._read("ready")

    def __enter__(self) -> "Load":
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.kill()

    def _read(self, start: str) -> str:
        said = ""
        while select.select([self._output], [], [], PATIENCE)[0]:
            line = self._output.readline().decode(errors="replace")
            if line.startswith(start):
                return line
            if not line:
                raise Failure(said.strip() or "the load client ended early")
            said += line
        raise Failure(f"the load client got no further in {PATIENCE} s")

    def begin(self) -> None:
        self._input.write(b"\n")

    def wait_open(self) -> None:
        """Until every stream has had its first delta."""
        self._read("open")

    def signal(self, number: int) -> None:
        os.kill(self._process.pid, number)

    def outcome(self) -> Outcome:
        outcome: Outcome = json.loads(self._read("{"))
        return outcome
