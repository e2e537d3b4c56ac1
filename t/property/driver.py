"""Steers the program that driver.c makes, and keeps a transcript of the current history."""

import os
import struct
import subprocess
from pathlib import Path
from typing import Any, NamedTuple, Optional

from harness import BINARY

PROGRAM = BINARY.with_name("driver")
SANITIZED = BINARY.parent.name == "sanitize"
_NUMBER = struct.Struct("I")

Command = tuple[Any, ...]  # A name, then bytes, strings and numbers.


class Line(NamedTuple):
    command: Command
    sent: bytes
    reply: Optional[list[bytes]]


def _frame(command: Command) -> bytes:
    frame = [_NUMBER.pack(len(command))]
    for word in command:
        if not isinstance(word, bytes):
            word = word.encode() if isinstance(word, str) else b"%d" % word
        frame += _NUMBER.pack(len(word)), word
    return b"".join(frame)


class Driver:
    def __init__(self, program: Path = PROGRAM) -> None:
        assert program.exists(), f"{program} is missing; run make driver (or driver-sanitize)"
        # Outside a test, cmocka tells of a failed assertion only if it may abort.
        self._process = subprocess.Popen(
            [program], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            env=os.environ | {"CMOCKA_TEST_ABORT": "1"},
        )
        self.transcript: list[Line] = []

    def __enter__(self) -> "Driver":
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        if error:
            self._process.kill()
        self._process.communicate()
        assert error or self._process.returncode == 0, "the driver failed at its end"

    def start_history(self) -> None:
        self.transcript = []
        self.tell("new")

    def tell(self, *command: Any) -> None:
        self.transcript.append(Line(command, self._write(_frame(command)), None))

    def ask(self, *command: Any) -> list[bytes]:
        sent = self._write(_frame(command))
        self.transcript.append(Line(command, sent, []))
        self.transcript[-1].reply.extend(self._read_reply())
        return self.transcript[-1].reply

    def replay_with_restarts(self) -> Optional[tuple[Line, list[bytes]]]:
        """Runs the history again, with a crash after each turn. Returns the first other reply."""
        for line in self.transcript:
            self._write(line.sent)
            if line.reply is not None and (reply := self._read_reply()) != line.reply:
                return line, reply
            if line.command[0] == "outcome":
                self._write(_frame(("crash",)))
        return None

    def _write(self, frame: bytes) -> bytes:
        self._process.stdin.write(frame)
        return frame

    def _read_number(self) -> int:
        data = self._process.stdout.read(_NUMBER.size)
        if not data:
            raise EOFError(f"the driver ended with status {self._process.wait()}")
        return _NUMBER.unpack(data)[0]

    def _read_reply(self) -> list[bytes]:
        self._process.stdin.flush()
        return [self._process.stdout.read(self._read_number()) for _ in range(self._read_number())]
