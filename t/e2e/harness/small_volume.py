"""A history on a volume of its own, which a test can fill."""

import contextlib
import functools
import subprocess
from typing import Callable, Iterator

import pytest

from . import BINARY
from .instance import Instance
from .process import Process, run


@contextlib.contextmanager
def small_volume(
    instance: Instance, monkeypatch: pytest.MonkeyPatch, mib: int
) -> Iterator[Callable[[str], object]]:
    """Has the instance and its commands run in a namespace where `log` is a tmpfs. Gives a function
    that runs a script there."""
    (instance.dir / "log").mkdir()
    mount = f"mount -t tmpfs -o size={mib}m none log && echo && cat"
    with subprocess.Popen(["unshare", "-Urm", "sh", "-c", mount], cwd=instance.dir,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as namespace:
        assert namespace.stdout
        if not namespace.stdout.readline():
            pytest.skip("this user may not mount in a namespace")
        enter = f"nsenter -t {namespace.pid} -U -m -w --preserve-credentials"
        wrapper = instance.dir / "in-namespace"
        wrapper.write_text(f'#!/bin/sh\nexec {enter} {BINARY} "$@"\n')
        wrapper.chmod(0o700)
        monkeypatch.setattr("harness.instance.Process", functools.partial(Process, binary=wrapper))
        monkeypatch.setattr("harness.instance.run", functools.partial(run, binary=wrapper))
        yield lambda script: subprocess.run([*enter.split(), "sh", "-c", script], check=True)
