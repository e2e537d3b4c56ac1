"""What the rows need of a way to the provider."""

import time
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from .load import Load, Outcome, Work
from .process import Server
from .usage import CpuMeter

_Peer = TypeVar("_Peer", bound="Peer")


class Peer(ABC):
    """For a `with` statement, which ends its processes. `home` is an empty directory."""

    paced_streams = 100
    open_streams = 500
    sessions = 10
    relays_sessions = True
    translates_sessions = False  # From Messages to Chat.

    def __init__(self, home: Path) -> None:
        self.home = home
        self.servers: list[Server] = []

    def __enter__(self: _Peer) -> _Peer:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @abstractmethod
    def launch(self) -> None:
        """Adds to `servers`, and returns once they listen."""

    @abstractmethod
    def target(self, streams: int) -> list[str]:
        """The load client's protocol and its arguments."""

    def make_room(self, streams: int) -> None:
        """Starts what else it needs for that many streams."""

    def prepare_sessions(self) -> None:
        """Turns on what it is to have in the rows for sessions."""

    def settle(self) -> None:
        """Finishes the work that the last turns have left for later."""

    def short_turns(self, work: Work) -> Work:
        """Adapts `work`, so that requests have 2 KB on average, however long a stream goes on."""
        return replace(work, system_size=300, per_conversation=12)

    @property
    def pids(self) -> list[int]:
        return [server.pid for server in self.servers]

    def start(self) -> float:
        """Returns the milliseconds from the start to the end of a first answer."""
        with self.load(Work()) as load:
            began = time.monotonic()
            self.launch()
            load.begin()
            return load.outcome()["ended"] / 1000 - began * 1000

    def stop(self) -> None:
        for server in self.servers:
            server.ask_to_stop()
        while self.servers:
            self.servers.pop().wait_stopped()

    def load(self, work: Work) -> Load:
        return Load(work, self.target(work.streams))

    def run(self, work: Work) -> tuple[Outcome, float]:
        """Also returns the microseconds of CPU that the peer took for each turn."""
        with self.load(work) as load:
            meter = CpuMeter(self.pids)
            load.begin()
            outcome = load.outcome()
            self.settle()
            return outcome, meter.microseconds() / outcome["turns"]

    def warm(self, streams: int, duration: int = 1) -> None:
        """Has it make its connections to the provider, and compile what it compiles."""
        self.make_room(streams)
        self.run(self.short_turns(Work(streams=streams, turns=200, duration=duration)))
