"""A program on a pseudo-terminal, with the test at the keyboard."""

import os
import select
import subprocess
import termios
import time
from typing import Any

from fakes import DEADLINE

from .process import Environment, environment
from .process_log import SANITIZER_REPORT

CTRL_C, CTRL_D = "\x03", "\x04"


class Terminal:
    """Use it in a `with`. `shown` is all that the program has written, with plain newlines."""

    def __init__(self, *command: Any, env: Environment = None) -> None:
        self._keyboard, line = os.openpty()
        termios.tcsetwinsize(line, (24, 80))
        self._modes = termios.tcgetattr(line)
        self._output = b""
        self._seen = 0
        self.process = subprocess.Popen(
            ["setsid", "--ctty", *command], env=environment({"TERM": "xterm"} | (env or {})),
            cwd="/", stdin=line, stdout=line, stderr=line,
        )
        os.close(line)

    def __enter__(self) -> "Terminal":
        return self

    def __exit__(self, *_: Any) -> None:
        self.process.kill()
        self.process.wait()
        os.close(self._keyboard)
        assert not SANITIZER_REPORT.search(self.shown), self.shown

    @property
    def shown(self) -> str:
        return self._output.decode(errors="replace").replace("\r\n", "\n")

    @property
    def is_restored(self) -> bool:
        """Whether the terminal's modes are those that the program found."""
        paste_is_off = self.shown.rfind("\x1b[?2004l") >= self.shown.rfind("\x1b[?2004h")
        return paste_is_off and termios.tcgetattr(self._keyboard) == self._modes

    def resize(self, rows: int, columns: int) -> None:
        termios.tcsetwinsize(self._keyboard, (rows, columns))

    def type(self, keys: str) -> None:
        data = keys.encode()
        while data:
            data = data[os.write(self._keyboard, data):]

    def _read(self, end: float) -> bool:
        """False once every program has closed the terminal."""
        ready = select.select([self._keyboard], [], [], max(0, end - time.monotonic()))[0]
        assert ready, f"nothing more is shown after {self.shown!r}"
        try:
            data = os.read(self._keyboard, 65536)
        except OSError:
            return False
        self._output += data
        return bool(data)

    def expect(self, text: str) -> None:
        """Waits for `text`, after whatever was expected before."""
        end = time.monotonic() + DEADLINE
        while (at := self.shown.find(text, self._seen)) < 0:
            assert self._read(end), f"{text!r} is not in {self.shown[self._seen:]!r}"
        self._seen = at + len(text)

    def enter(self, keys: str) -> None:
        """Waits for the next prompt, and types a line."""
        self.expect("> ")
        self.type(keys + "\r")

    def wait(self) -> int:
        end = time.monotonic() + DEADLINE
        while self._read(end):
            pass
        return self.process.wait(DEADLINE)

    def leave(self) -> int:
        self.expect("> ")
        self.type(CTRL_D)
        return self.wait()
