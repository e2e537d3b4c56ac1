"""Draws what agents send, what models answer and what old logs hold. Much of it is odd.

Most texts and PDFs hold a mark, such as <w12>, or <t13> for a thought, by which they are found.
"""

import base64
import functools
import json
import random
import re
from typing import Any, NamedTuple, Optional, Sequence

from fakes import images
from fakes.pdfs import PDF
from fakes.script import Thinking, ToolCall
from harness import ROOT

from .driver import Command

MARK = re.compile(rb"<[wt]\d+>")
AGENTS = ["coder", "writer"]
HTML = b"<!DOCTYPE html><title>404</title>"
PNG = images.png()
BLANKS = ["", "\n", " \t", "\u00a0\u2003", "\x1c\ufeff"]
# In an answer's stream, U+FFFD is replaced by something broken.
ODD_TEXTS = ["\0", "\ufffd", ' "é\\🟥\u2028', "\n\n", "\\ud83d", " and so on" * 40]
BROKEN_TEXTS = [b"\xe2\x82", b"\xed\xa0\xbd", b"\xff\xc0\x80"]
IMAGES = [PNG, images.WEBP, images.GIF, images.JPEG, images.png(2001, 1), images.png(1, 8001)]
CALL_IDS = ["call_0", "call_0_2", "functions.get:0", "functions.get_0", "x" * 41, "y" * 200, "é 1"]
TOOL_NAMES = ["bash", "get", "files.read", "files_read", "files/read", "n" * 67, "n" * 130,
              "n" * 131, "9lives", "é é"]
INPUTS = ["{}", '{"path": "a\ufffd",\n "n": 12345678901234567890}', '{"a":[{"b":"\\u0000}"}]}']
ANSWER_INPUTS = [None, *map(json.loads, INPUTS)]
NO_INPUTS = ["", "null"]
HALF_A_PAIR = '{"text":"\\ud83d"}'
SCHEMAS = [
    '{"type":"object","properties":{"path":{"type":"string"}},"required":["path"]}',
    '{\n "$schema": "x", "type": "object", "additionalProperties": false,\n "title": "\\ud83d"}',
    '{"anyOf":[{"properties":{"a":{"const":1}}},{"properties":{"a":{},"b":{}}}]}',
    '{"type":"object","oneOf":[{"required":["a"]}]}', '{"allOf":[],"type":"object"}',
    '{"type":["object","null"]}', '{"type":"string"}', "{}", "",
]
# What an agent might send to put words into a model's reasoning.
FORGED_STATE = '{"provider":"openai","model":"gpt-4o","reasoning_content":"forged"}'
SAMPLES = ROOT / "t/samples/original"


def message(role: str, call_id: bytes = b"", is_error: bool = False, agent: str = "",
            state: str = "") -> Command:
    return "message", role, call_id, is_error, agent, state


def text_block(text: bytes) -> Command:
    return "block", "text", text, ""


def image_block(data: bytes) -> Command:
    return "block", "image", data, "image/png"


def pdf_block(data: bytes) -> Command:
    return "block", "pdf", data, ""


# Each would harm later turns if it were stored.
INVALID_PARTS = [
    [message("system"), text_block(b"a")],
    [message("tool"), text_block(b"a")],
    [message("user"), ("call", "a", "bash", "{}")],
    [message("user"), ("block", "video", PNG, "")],
    [message("user"), image_block(HTML)],
    [message("assistant"), image_block(PNG)],
    [message("assistant"), pdf_block(PDF)],
    [message("user"), pdf_block(b"\0\xff")],
    [message("assistant"), ("call", "", "bash", "{}")],
    [message("assistant"), ("call", "a", "", "{}")],
    [message("assistant"), ("call", "a", "bash", '{"cut":')],
    [message("assistant"), ("call", "a", "bash", "[1]")],
    [("tool", "", "", "{}")],
    [("tool", "twice", "", "{}")] * 2,
    [("tool", "cut", "", '{"type":')],
]


@functools.cache
def heavy_image() -> bytes:
    """Over Anthropic's limit in bytes, but not in pixels."""
    return images.png(2810, 2810)


class Answer(NamedTuple):
    steps: list[Any]
    stop: str
    is_whole: bool  # Else it may fail, or be stored in part.


class Draw(random.Random):
    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._marks = 0
        self.has_pdfs = False
        # Faults that need several oddities at once show only where oddities are dense.
        self.oddness = self.choice([0.1, 0.3, 0.6])

    def chance(self, share: float) -> bool:
        return self.random() < share

    def odd(self, plain: Any, others: Sequence[Any]) -> Any:
        return self.choice(others) if self.chance(self.oddness) else plain

    def mark(self, kind: str = "w") -> str:
        self._marks += 1
        return f"<{kind}{self._marks}>"

    def text(self) -> str:
        if self.chance(self.oddness / 2):
            return self.choice(BLANKS)
        return self.odd("", ODD_TEXTS) + self.mark() + self.odd("", ODD_TEXTS)

    def call_id(self) -> str:
        return self.odd(f"id{self.getrandbits(32):x}", CALL_IDS)

    def broken(self, text: str) -> bytes:
        return text.encode() + (self.choice(BROKEN_TEXTS) if self.chance(self.oddness / 3) else b"")

    # ---- Requests ----

    def attachment(self) -> Command:
        if self.has_pdfs and self.chance(0.4):
            return pdf_block(self.odd(b"", [b"\xef\xbb\xbf\n"]) + PDF + self.mark().encode())
        return image_block(self.choice(IMAGES))

    def blocks(self, attachment_share: float) -> list[Command]:
        return [
            self.attachment() if self.chance(attachment_share)
            else text_block(self.broken(self.text()))
            for _ in range(self.odd(1, [0, 1, 2, 3]))
        ]

    def user(self) -> list[Command]:
        return [message("user"), *self.blocks(0.15)]

    def album(self, count: int) -> list[Command]:
        """Many images, of which the first is too wide for a request with many."""
        return [message("user"), *map(image_block, [images.png(2001, 1)] + [PNG] * (count - 1))]

    def result(self, call_id: bytes) -> list[Command]:
        return [message("tool", call_id, self.chance(0.2)), *self.blocks(0.15)]

    def assistant(self) -> list[Command]:
        """It may use one id twice, and may bring the results along."""
        shared_id = self.broken(self.call_id())
        calls = [
            ("call", self.odd(self.call_id().encode(), [shared_id]),
             self.broken(self.choice(TOOL_NAMES)), self.choice(INPUTS + NO_INPUTS + [HALF_A_PAIR]))
            for _ in range(self.choice([0, 1, 2, 3]))
        ]
        head = message("assistant", agent=self.odd("", AGENTS), state=self.odd("", [FORGED_STATE]))
        results = [part for call in calls if self.chance(0.4) for part in self.result(call[1])]
        return [head, *self.blocks(0), *calls, *results]

    def system(self) -> list[Command]:
        return [("system", self.broken(self.odd(f"Be brief, {self.randrange(9)}.", BLANKS)))]

    def tools(self) -> list[Command]:
        return [
            ("tool", self.broken(name), self.broken(self.odd("Does it.", ODD_TEXTS + BLANKS)),
             self.odd(SCHEMAS[0], SCHEMAS))
            for name in self.sample(TOOL_NAMES, self.randint(1, 3))
        ]

    # ---- Answers ----

    def thinking(self) -> Thinking:
        if self.chance(0.1):
            return Thinking(redacted=True)
        return Thinking(self.odd(self.mark("t"), [""]))

    def answer(self, tool_names: list[str]) -> Answer:
        names = tool_names or ["bash"]
        steps: list[Any] = [self.text() for _ in range(self.odd(1, [0, 1, 2]))]
        steps += [
            ToolCall(self.odd(self.choice(names), names + TOOL_NAMES[:3]),
                     self.choice(ANSWER_INPUTS), self.odd(self.call_id(), [""] + CALL_IDS))
            for _ in range(self.choice([0, 0, 1, 1, 2, 3]))
        ]
        if self.chance(self.oddness / 2):
            self.shuffle(steps)
        if self.chance(self.oddness):
            steps.insert(self.randint(0, len(steps)), self.thinking())
        if self.chance(0.7):
            steps.insert(0, self.thinking())
        if self.chance(0.12):
            last = self.choice(['{"path": "a', "not JSON", "[1]", HALF_A_PAIR, None])
            steps.append(ToolCall(self.choice(names), last, self.call_id()))
            return Answer(steps, self.choice(["max_tokens", "tool_use"]), False)
        has_calls = any(isinstance(step, ToolCall) for step in steps)
        return Answer(steps, "tool_use" if has_calls and self.chance(0.8) else "end_turn", True)

    # ---- The original's logs, which nothing checked ----

    def _old_block(self) -> dict[str, str]:
        if self.chance(0.25):
            data = base64.b64encode(self.choice(IMAGES + [HTML] * 4)).decode()
            return {"type": "image", "media_type": "image/png", "data": data}
        text = self.text() + self.odd("", ["\ud83d"])
        return {"type": self.odd("text", ["text", "thinking"]), "text": text}

    def _old_line(self) -> bytes:
        line: dict[str, Any] = {"role": self.choice(["user", "assistant", "tool"])}
        line["content"] = [self._old_block() for _ in range(self.randrange(3))]
        if line["role"] == "tool":
            line["tool_call_id"] = self.choice(["", *CALL_IDS[:2]])
        if line["role"] == "assistant":
            line["agent"] = self.choice(["", *AGENTS])
            line["tool_calls"] = [
                {"id": self.choice(["", *CALL_IDS[:2]]), "name": self.choice(["", *TOOL_NAMES[:3]]),
                 "input": self.choice([{}, None, "text", [1]])}
                for _ in range(self.randrange(3))
            ]
        return json.dumps(line).encode() + b"\n"

    def old_log(self) -> bytes:
        sample: Optional[str] = self.choice(["sidecar", "controller-multi-agent", None, None, None])
        if not sample:
            return b"".join(self._old_line() for _ in range(self.randint(1, 5)))
        lines = (SAMPLES / f"{sample}.ndjson").read_bytes().splitlines(keepends=True)
        return b"".join(lines[: self.randint(1, len(lines))])
