"""What `tightbeam conversations` and `tightbeam search` answer, which must be complete."""

import json
from typing import Any

from .instance import Instance


def _rows(instance: Instance, key: str, *args: str) -> Any:
    done = instance.command(*args, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)[key]


def listed(instance: Instance, *args: str) -> Any:
    return _rows(instance, "conversations", "conversations", *args)


def found(instance: Instance, *args: str) -> Any:
    return _rows(instance, "matches", "search", *args)


def names(rows: Any) -> list[str]:
    return [row["conversation"] for row in rows]
