"""Writes settings in libconfig's syntax."""

import copy
import json
from pathlib import Path
from typing import Any

Settings = dict[str, Any]


def changed(settings: Settings, changes: Settings) -> Settings:
    """Applies changes named by path, as "grpc.listen" or "models.0.name". None removes one."""
    settings = copy.deepcopy(settings)
    for path, value in changes.items():
        *parents, name = path.split(".")
        group: Any = settings
        for parent in parents:
            group = group[int(parent)] if parent.isdigit() else group.setdefault(parent, {})
        if value is None:
            group.pop(name, None)
        else:
            group[name] = copy.deepcopy(value)
    return settings


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{\n" + render(value) + "}"
    if isinstance(value, list):
        return "(" + ",\n".join(map(_value, value)) + ")"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


def render(settings: Settings) -> str:
    """Each setting is on a line of its own."""
    return "".join(f"{name} = {_value(value)};\n" for name, value in settings.items())
