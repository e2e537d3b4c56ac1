"""Looks for a key in all that an instance has."""

from collections import ChainMap
from pathlib import Path

from . import procfs
from .instance import Instance
from .process import Process

_KEY_FILES = ("api-key", "headers", "bot-token", "app-token", "postgres-connection")


def traces(log: str, directory: Path, key: str) -> list[str]:
    """The log and the files that hold `key`, other than a credential directory's."""
    found = ["the process log"] if key in log else []
    for path in directory.rglob("*"):
        if path.is_file() and path.name not in _KEY_FILES and key.encode() in path.read_bytes():
            found.append(str(path))
    return found


def holders(instance: Instance, key: str, *others: Process) -> list[str]:
    """Every place in which `key` is found, other than a credential directory."""
    needle = key.encode()
    found = []
    families = [each.family() for each in (instance.master, *others)]
    for pid, title in ChainMap(*families).items():
        procfs.require_access(pid)
        if procfs.memory_holds(pid, needle):
            found.append(f"memory of {title}")
        places = [name for name in ("cmdline", "environ") if needle in procfs.read(pid, name)]
        # Shared memory and deleted files have no name in the directory.
        places += procfs.open_files_holding(pid, needle)
        found += [f"{place} of {title}" for place in places]
    return found + traces(instance.log.text, instance.dir, key)
