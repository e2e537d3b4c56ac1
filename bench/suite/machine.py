"""Says what a run was made on."""

import os
import platform
import re
import subprocess
import time
from pathlib import Path

from .install import CACHE, LITELLM, PORTKEY
from .tightbeam import BINARY


def _output(*command: object) -> str:
    words = [str(word) for word in command]
    return subprocess.check_output(words, text=True, stderr=subprocess.STDOUT).strip()


def describe(peers: list[str], scratch: Path) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    kernel = ".".join(platform.release().split(".")[:2])
    versions = [_output(BINARY, "-v")]
    if "nginx" in peers:
        versions.append("nginx " + _output(CACHE / "nginx/usr/sbin/nginx", "-v").split("/")[-1])
    if "portkey" in peers:
        versions.append(f"Portkey {PORTKEY} on Node {_output('node', '-v').lstrip('v')}")
    if "litellm" in peers:
        versions.append(f"LiteLLM {LITELLM}")
    return (
        f"Measured on {time.strftime('%Y-%m-%d')} with {len(os.sched_getaffinity(0))} cores"
        f" ({model[1] if model else platform.machine()}), Linux {kernel}"
        f" and logs on {_output('df', '--output=fstype', scratch).split()[-1]}:\n"
        f"{', '.join(versions)}."
    )
