"""A disk whose syncs a test can slow down, hold or fail."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from fakes import DEADLINE
from fakes.held_calls import SYNCS, Call, HeldCalls, after

SLOW = 0.01  # Seconds. Enough for the log worker to use its threads.


class Held:
    """The syncs that are being held."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.changed = threading.Condition()
        self.is_open = False

    def wait(self, count: int) -> None:
        with self.changed:
            assert self.changed.wait_for(lambda: len(self.calls) >= count, DEADLINE), (
                f"only {len(self.calls)} of {count} syncs are under way")


class SlowDisk(HeldCalls):
    """Start an instance with `disk.run(instance.start)`."""

    def __init__(self) -> None:
        super().__init__(SYNCS, after(SLOW))

    @contextlib.contextmanager
    def holding(self, is_wanted: Callable[[str], object]) -> Iterator[Held]:
        """Holds the syncs of the paths that are wanted, until the block ends."""
        held, usual = Held(), self.handle

        def handle(call: Call) -> None:
            with held.changed:
                if held.is_open or not is_wanted(call.path):
                    usual(call)
                else:
                    held.calls.append(call)
                    held.changed.notify_all()

        self.handle = handle
        try:
            yield held
        finally:
            self.handle = usual
            with held.changed:
                held.is_open = True
            for call in held.calls:
                call.proceed()
