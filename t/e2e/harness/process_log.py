"""The stderr of a running instance."""

import re
import threading
from typing import IO, Optional

from fakes import DEADLINE

_LINE = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z (error|warn|info|debug) [a-z-]+: ")
_DEATH = re.compile(r"warn master: .*(killed by signal|exited with status)")
# The leak checker's words when the process that it checks is killed, as all are with the master.
_CHECK_CUT_SHORT = r"^==\d+==(Unable to get registers from thread|Can't .* /proc/\d+/task)"
SANITIZER_REPORT = re.compile(r"Sanitizer|runtime error:")


class ProcessLog:
    """Patterns are regular expressions, searched for in each line."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.lines: list[str] = []
        self._allowed = [_CHECK_CUT_SHORT]
        self._ended = False
        self._changed = threading.Condition()
        threading.Thread(target=self._read, args=(stream,), daemon=True).start()

    def _read(self, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                with self._changed:
                    self.lines.append(line.decode(errors="replace").rstrip("\n"))
                    self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    @property
    def text(self) -> str:
        return "\n".join(self.lines)

    def mark(self) -> int:
        """A position to pass as `since`."""
        return len(self.lines)

    def find(self, pattern: str, since: int = 0) -> list[re.Match[str]]:
        return [match for line in self.lines[since:] if (match := re.search(pattern, line))]

    def wait(self, pattern: str, since: int = 0, count: int = 1) -> re.Match[str]:
        """Returns the `count`th match, once it is there."""
        found: list[re.Match[str]] = []

        def is_over() -> bool:
            nonlocal since
            found.extend(self.find(pattern, since))
            since = max(since, self.mark())  # A long log is searched only once.
            return len(found) >= count or self._ended

        with self._changed:
            self._changed.wait_for(is_over, DEADLINE)
        if len(found) < count:
            raise AssertionError(f"{len(found)} of {count} lines match {pattern!r}:\n{self.text}")
        return found[count - 1]

    def allow(self, pattern: str) -> None:
        """Lets such lines pass at teardown."""
        self._allowed.append(pattern)

    def expect(self, pattern: str, since: int = 0) -> re.Match[str]:
        """Waits for a line that would otherwise fail the test."""
        self.allow(pattern)
        return self.wait(pattern, since)

    def wait_end(self) -> bool:
        """True once every process that could write here has gone."""
        with self._changed:
            return self._changed.wait_for(lambda: self._ended, DEADLINE)

    def alarms(self) -> list[str]:
        """Errors, deaths and lines of another format that no test asked for."""
        return [line for line in self.lines if self._is_alarm(line)]

    def _is_alarm(self, line: str) -> bool:
        if SANITIZER_REPORT.search(line):
            return True
        match: Optional[re.Match[str]] = _LINE.match(line)
        suspect = not match or match[1] == "error" or _DEATH.search(line)
        return bool(suspect) and not any(re.search(p, line) for p in self._allowed)
