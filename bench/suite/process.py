"""Starts and ends the programs that are measured, each in a clean environment."""

import os
import signal
import socket
import subprocess
import time
from pathlib import Path
from typing import Optional, Sequence, Union

ROOT = Path(__file__).resolve().parents[2]
TOOLS = ROOT / "objs/bench"
PATIENCE = 300  # Seconds, for any one step.

Address = Union[int, Path]  # A port of 127.0.0.1, or a unix socket.


class Failure(Exception):
    """The run is worthless."""


def _accepts(address: Address) -> bool:
    is_port = isinstance(address, int)
    with socket.socket(socket.AF_INET if is_port else socket.AF_UNIX) as probe:
        return probe.connect_ex(("127.0.0.1", address) if is_port else str(address)) == 0


class Server:
    """Runs `command` in `home`, and keeps its output there."""

    def __init__(
        self, command: Sequence[object], home: Path, env: Optional[dict[str, str]] = None
    ) -> None:
        self._name = Path(str(command[0])).name
        self._output = home / f"{self._name}.out"
        with self._output.open("wb") as output:
            self._process = subprocess.Popen(
                [str(word) for word in command],
                cwd=home,
                env={"PATH": os.defpath, "HOME": str(home), **(env or {})},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.pid = self._process.pid

    def wait_listening(self, address: Address) -> None:
        began = time.monotonic()
        while not _accepts(address):
            waited = time.monotonic() - began
            if self._process.poll() is not None or waited > PATIENCE:
                said = self._output.read_text(errors="replace")[-2000:]
                raise Failure(f"{self._name} does not listen on {address}; it said:\n{said}")
            time.sleep(max(0.0002, waited / 100))

    def ask_to_stop(self) -> None:
        self._process.terminate()

    def wait_stopped(self) -> None:
        try:
            self._process.wait(10)
        except subprocess.TimeoutExpired:
            os.killpg(self.pid, signal.SIGKILL)
            self._process.wait()
