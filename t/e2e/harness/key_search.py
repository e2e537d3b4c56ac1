"""Looks for a key in all that an instance has."""

from . import procfs
from .instance import Instance


def holders(instance: Instance, key: str) -> list[str]:
    """Every place in which `key` is found, other than a credential directory."""
    needle = key.encode()
    found = ["the process log"] if key in instance.log.text else []
    for pid, title in instance.master.family().items():
        procfs.require_access(pid)
        if procfs.memory_holds(pid, needle):
            found.append(f"memory of {title}")
        places = [name for name in ("cmdline", "environ") if needle in procfs.read(pid, name)]
        # Shared memory and deleted files have no name in the directory.
        places += procfs.open_files_holding(pid, needle)
        found += [f"{place} of {title}" for place in places]
    for path in instance.dir.rglob("*"):
        if path.is_file() and path.name != "api-key" and needle in path.read_bytes():
            found.append(str(path))
    return found
