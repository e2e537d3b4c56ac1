"""Writes a large history of tool loops, in the format of tightbeam-log(5)."""

import hashlib
import itertools
import json
import os
import random
import string
import time
from pathlib import Path
from typing import Any

COMMON_WORD, RARE_WORD = "the", "quagga"
LONG_CONVERSATION, LONG_TURNS = "long", 2000
_WORDS = 50_000
_TURNS = 3  # Of each other conversation, which then has 10 KB.
_YEAR = 365 * 86400


class _Prose:
    """Random parts of one text, whose words follow Zipf's law."""

    def __init__(self) -> None:
        self._random = chance = random.Random(1)
        words = [COMMON_WORD] + [
            "".join(chance.choices(string.ascii_lowercase, k=chance.randint(3, 9)))
            for _ in range(_WORDS - 1)
        ]
        weights = list(itertools.accumulate(1 / rank for rank in range(1, _WORDS + 1)))
        self._text = " ".join(chance.choices(words, cum_weights=weights, k=2_000_000))

    def take(self, size: int) -> str:
        start = self._text.index(" ", self._random.randrange(len(self._text) - 2 * size)) + 1
        return self._text[start:self._text.index(" ", start + size)]


def _turn(prose: _Prose, number: int, is_last: bool, extra: str) -> list[dict[str, Any]]:
    def text(size: int, end: str = "") -> list[dict[str, str]]:
        return [{"type": "text", "text": prose.take(size) + end}]

    asked: dict[str, Any] = {"role": "user", "content": text(400)}
    if number > 1:
        asked = {"role": "tool", "content": text(3100, extra), "tool_call_id": f"c{number - 1}"}
    answer: dict[str, Any] = {
        "role": "assistant", "content": text(400), "stop_reason": "end_turn", "cost_usd": 0.003,
        "usage": {"input_tokens": 900, "output_tokens": 90, "cached_input_tokens": 0},
    }
    if not is_last:
        call = {"id": f"c{number}", "name": "bash", "input": {"command": prose.take(60)}}
        answer |= {"stop_reason": "tool_use", "tool_calls": [call]}
    start = {"event": "turn", "client": "default", "model": "default", "messages": 1}
    return [start, asked, answer]


def _write_log(path: Path, prose: _Prose, began: float, turns: int, extra: str = "") -> int:
    lines: list[bytes] = []
    previous = "0" * 64
    for number in range(1, turns + 1):
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(began + 5 * number))
        for record in _turn(prose, number, number == turns, extra):
            chained = {"v": 1, "turn": number, "seq": len(lines) + 1, "prev": previous}
            line = json.dumps({"ts": stamp, **record, **chained}, separators=(",", ":")).encode()
            previous = hashlib.sha256(line).hexdigest()
            lines.append(line + b"\n")
    size = path.write_bytes(b"".join(lines))
    os.utime(path, (began + 5 * turns,) * 2)
    return size


def write(directory: Path, conversations: int) -> int:
    """Returns the bytes of the logs. Only the oldest conversation has RARE_WORD."""
    logs = directory / "conversations"
    logs.mkdir(parents=True)
    prose, first = _Prose(), time.time() - _YEAR
    size = _write_log(logs / f"{LONG_CONVERSATION}.ndjson", prose, first + _YEAR / 2, LONG_TURNS)
    for number in range(conversations - 1):
        began = first + (_YEAR - 3600) * number / conversations
        extra = f" {RARE_WORD}" if number == 0 else ""
        size += _write_log(logs / f"old{number}.ndjson", prose, began, _TURNS, extra)
    return size
