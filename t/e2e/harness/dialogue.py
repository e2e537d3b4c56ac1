"""Compares what different providers were sent."""

from typing import Any

Item = tuple[Any, ...]


def plain(dialogue: list[Item]) -> list[Item]:
    """Without the calls' ids and the mark of an error, which each provider spells its own way.

    The fakes have checked that the results pair with the calls.
    """

    def strip(item: Item) -> Item:
        if item[0] == "call":
            return ("call", *item[2:])
        return ("result", item[2].removeprefix("Error: ")) if item[0] == "result" else item

    return [strip(item) for item in dialogue]
