"""What the tests of `tightbeam exec --isolate` share. Each probe is a shell command that succeeds
if it gets through, and aims only at a file, a process or a server that the test has made."""

import functools
import shlex
import shutil
import socket
import subprocess
from pathlib import Path
from typing import Any

import pytest

from fakes import DEADLINE

from . import BINARY
from .controller import Controller
from .process import Environment, environment
from .process_log import SANITIZER_REPORT

PYTHON = "/usr/bin/python3"


@functools.cache
def _why_not() -> str:
    if not shutil.which("bwrap"):
        return "bwrap is missing; install bubblewrap"
    trial = "bwrap --unshare-all --unshare-user --disable-userns --ro-bind / / --proc /proc true"
    done = subprocess.run(trial.split(), capture_output=True, encoding="utf-8")
    return f"bubblewrap does not work here: {done.stderr}" if done.returncode else ""


def require_bubblewrap() -> None:
    if _why_not():
        pytest.skip(_why_not())


def python(code: str) -> str:
    return shlex.join([PYTHON, "-c", f"import fcntl, os, socket, termios; {code}"])


def main_probes(
    controller: Controller, server: socket.socket, model: str = "main"
) -> dict[str, str]:
    """The controller must have logged a turn by the time they run."""
    if controller.database:
        log = f"grep -q password {controller.postgres_file}"
    else:
        log = f"grep -rq seq {controller.dir}/log"
    return {
        "key": f"grep -q . {controller.dir}/secrets/{model}/api-key",
        "log": log,
        "signal": f"kill -CONT {controller.master.pid}",
        "server": python(f"socket.create_connection({server.getsockname()})"),
    }


def script(probes: dict[str, str]) -> str:
    """Prints NAME=open or NAME=shut for each."""
    return "".join(
        f"if ({probe}) >/dev/null 2>&1; then echo {name}=open; else echo {name}=shut; fi\n"
        for name, probe in probes.items()
    )


def all_are(state: str, probes: dict[str, str]) -> list[str]:
    return [f"{name}={state}" for name in probes]


class Shell:
    """A user with a home and a project in it, who runs `tightbeam exec`."""

    def __init__(self, controller: Controller, directory: Path) -> None:
        self.controller = controller
        self.binary = BINARY
        self.home = directory / "home"
        self.cwd = self.home / "my project"
        self.cwd.mkdir(parents=True)

    def command(self, *args: Any) -> list[Any]:
        return [self.binary, "exec", "-c", self.controller.config_path, *args]

    def start(self, *args: Any, env: Environment = None, **options: Any) -> subprocess.Popen[str]:
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen(
            self.command(*args), cwd=self.cwd, encoding="utf-8", **(pipes | options),
            env=environment({"HOME": str(self.home)} | (env or {})),
        )

    def run(self, *args: Any, **options: Any) -> subprocess.CompletedProcess[str]:
        with self.start(*args, **options) as process:
            try:
                stdout, stderr = process.communicate(timeout=DEADLINE)
            finally:
                process.kill()
        assert not SANITIZER_REPORT.search(stderr), stderr
        return subprocess.CompletedProcess(args, process.returncode, stdout, stderr)

    def try_all(self, probes: dict[str, str], *flags: Any, **options: Any) -> list[str]:
        done = self.run(*flags, "sh", "-c", script(probes), **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    def check_only_isolation_stops(
        self, probes: dict[str, str], *flags: Any, **options: Any
    ) -> None:
        assert self.try_all(probes, "--isolate", *flags, **options) == all_are("shut", probes)
        assert self.try_all(probes, **options) == all_are("open", probes)
