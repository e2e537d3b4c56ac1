"""Plays one conversation with a provider that has a hidden rule, and refuses in random words.

The rules that must hold are numbered as in docs/conversations.md. The model "alpha" has the hidden
rule, and "beta" takes anything.
"""

import json
import random
import re
from collections import Counter
from typing import NamedTuple, Optional

from fakes.dialect import Prompt
from fakes.script import Thinking, ToolCall

from . import draw as drawing
from .draw import MARK, Answer
from .driver import Command, Driver
from .judge import expect
from .targets import VENDORS, Rendering

FAILURES_MAX = 6
BANNED = "frobnicate"
# Many of these are words that a list of phrases would take for a clue.
WORDS = ("message messages content prompt tool schema image policy safety flagged invalid request "
         "deployment paused billing quota limit tokens model too long filter support retry id "
         "interne Anfrage 请求 失败").split()
KNOWN_PHRASES = re.compile("prompt too long|invalid model")
REFUSALS = [400, 400, 400, 422, 409, 403, 404, 429, 500]


def _texts(prompt: Prompt) -> str:
    return "\n".join(item[-1] for item in prompt.dialogue
                     if item[0] in ("user", "assistant", "result"))


def _images(prompt: Prompt) -> int:
    return sum(item[0] == "image" for item in prompt.dialogue)


class Rule:
    """By itself an outage, which lasts for as long as it is the provider's rule."""

    statuses = REFUSALS + [401, 503, 529]

    def refuses(self, prompt: Prompt) -> bool:
        return True


class SizeLimit(Rule):
    statuses = REFUSALS + [413]

    def __init__(self, limit: int) -> None:
        self.limit = limit

    def refuses(self, prompt: Prompt) -> bool:
        return len(_texts(prompt)) > self.limit


class BannedWord(Rule):
    statuses = REFUSALS

    def __init__(self, word: str) -> None:
        self.word = word

    def refuses(self, prompt: Prompt) -> bool:
        return self.word in _texts(prompt)


class NoImages(Rule):
    statuses = REFUSALS

    def refuses(self, prompt: Prompt) -> bool:
        return _images(prompt) > 0


class StrictIds(Rule):
    statuses = REFUSALS

    def refuses(self, prompt: Prompt) -> bool:
        return any(item[0] == "call" and not re.fullmatch("[A-Za-z0-9]{9}", item[1])
                   for item in prompt.dialogue)


class Turn(NamedTuple):
    is_answered: bool
    marks: set[bytes]  # That the request had.
    images: int


class Conversation:
    def __init__(self, driver: Driver, seed: int, counts: Counter) -> None:
        self.driver, self.counts = driver, counts
        self.draw = draw = random.Random(seed)
        self.scene = self.SCENES[seed % len(self.SCENES)]
        # Gemini's calls need no id.
        has_ids = [target for target in VENDORS if target.dialect.name != "gemini"]
        self.target = draw.choice(has_ids if self.scene is Conversation.strict_ids else VENDORS)
        self.retries = draw.choice([0, 0, 2, 12])
        self.rule: Optional[Rule] = None
        self.status = 400
        self.names_content = False  # Whether refusals come with a sure sign.
        self.serial = 0
        self.open_call = ""
        self.turns: list[Turn] = []
        self.history: set[bytes] = set()  # All that was said, and has not been removed.
        self.answered: set[bytes] = set()  # What answered requests had, and their answers.
        self.with_image: set[bytes] = set()  # Those of the history that have one.
        self.failures = 0  # In a row, of requests that had a form which the provider takes.
        self.told: set[bytes] = set()  # What was left out of a turn that ended with a notice.
        self.log = b""

    @property
    def images(self) -> int:
        return len(self.with_image)

    # ---- One turn ----

    def mark(self) -> str:
        self.serial += 1
        return f"<w{self.serial}>"

    def refusal(self) -> bytes:
        words = "prompt too long"
        while KNOWN_PHRASES.search(words):
            words = " ".join(self.draw.choices(WORDS, k=self.draw.randint(1, 9)))
        if self.names_content:
            return json.dumps({"error": {"code": "content_filter", "message": words}}).encode()
        return json.dumps({"error": {"message": words}}).encode()

    def answer(self, request: Rendering, calls: bool) -> None:
        mark = self.mark()
        steps = [Thinking("hm")] * self.draw.randrange(2) + [mark + " so" * self.draw.randrange(20)]
        if calls:
            steps.append(ToolCall("bash", {}, f"call_{self.serial:016}"))
        answer = Answer(steps, "tool_use" if calls else "end_turn", True)
        self.driver.tell("respond", 0, 200, self.target.stream(request, answer))
        self.history.add(mark.encode())
        self.answered.add(mark.encode())

    def turn(self, parts: list[Command], new: set[bytes], model: str = "alpha",
             calls: bool = False) -> bytes:
        """Returns what the agent heard."""
        if self.draw.random() < 0.2:
            self.driver.tell("crash")
        for part in parts:
            self.driver.tell(*part)
        self.driver.tell("ask", model, "", "", False)
        request = self.target.check(*self.driver.ask("take")[1:])
        turn = Turn(model == "beta" or not (self.rule and self.rule.refuses(request.prompt)),
                    set(MARK.findall(request.raw)), _images(request.prompt))
        left_out = self.history - turn.marks
        if turn.is_answered:
            self.answered |= turn.marks
            self.answer(request, calls)
        else:
            self.driver.tell("respond", 0, self.status, self.refusal())
        self.driver.tell("end")
        heard, _ = self.driver.ask("outcome")
        (notice,) = self.driver.ask("notice")
        (lines,) = self.driver.ask("read_log", len(self.log))
        self.log += lines
        self.turns.append(turn)
        expect((b"complete(" in heard) == turn.is_answered, f"the agent heard {heard!r}")
        self.check_told(request, left_out, notice)
        self.check_removal(lines, new, notice)
        self.check_evidence(lines)
        self.failures = 0 if turn.is_answered or type(self.rule) is Rule else self.failures + 1
        self.counts["turns"] += 1
        self.counts["failed turns"] += not turn.is_answered
        if turn.is_answered:
            calls_made = json.loads(lines.split(b"\n")[-2]).get("tool_calls", [])
            self.open_call = calls_made[0]["id"] if calls_made else ""
        return heard

    def check_told(self, request: Rendering, left_out: set[bytes], notice: bytes) -> None:
        if notice:
            self.told |= left_out
        expect(left_out <= self.told, f"rule 5: the agent is not told of {left_out - self.told}")
        if left_out or _images(request.prompt) < self.images:
            says_why = b"left out" in request.raw and (
                b"refused a request" in request.raw or self.status == 413)
            expect(says_why, "rule 5: the model is not told the reason")
            expect(b"context window" not in request.raw or self.status == 413,
                   "rule 5: the model is told a reason that is not known")

    def check_removal(self, lines: bytes, new: set[bytes], notice: bytes) -> None:
        if b'"event":"dropped"' not in lines:
            return
        expect(self.names_content, "rule 1: messages are removed without a sure sign")
        expect(b"removed" in notice, "rule 5: the agent is not told of a removal")
        self.history -= new
        self.with_image -= new

    def check_evidence(self, lines: bytes) -> None:
        if b'"lasting"' not in lines or not self.turns[-1].is_answered or self.status == 413:
            return
        outcomes = "".join("A" if turn.is_answered else "r" for turn in self.turns)
        expect(re.search("rA+r", outcomes), "rule 3: a cutback lasts without a second refusal")

    # ---- The agent ----

    def say(self, words: str = "", model: str = "alpha", image: bool = False,
            calls: bool = False) -> None:
        """Sends a message, or the result of the open call, and retries it as this agent does."""
        mark = self.mark()
        text = mark + words + " and" * self.draw.randrange(20)
        parts = [drawing.message("tool" if self.open_call else "user", self.open_call.encode()),
                 drawing.text_block(text.encode())] + [drawing.image_block(drawing.PNG)] * image
        self.open_call = ""
        self.history.add(mark.encode())
        if image:
            self.with_image.add(mark.encode())
        retry = self.draw.choice([[], parts])
        for tries in range(self.retries + 1):
            self.turn(retry if tries else parts, {mark.encode()}, model, calls)
            if self.turns[-1].is_answered or mark.encode() not in self.history:
                return

    def chat(self, rounds: int, images: float = 0.1) -> None:
        for _ in range(rounds):
            self.say(image=self.draw.random() < images, calls=self.draw.random() < 0.3)
            expect(self.failures <= FAILURES_MAX, f"rule 2: {self.failures} failures in a row")

    def impose(self, rule: Rule) -> None:
        self.rule = rule
        self.status = 400 if self.names_content else self.draw.choice(rule.statuses)

    def expect_whole_by_second_good_turn(self, marks: set[bytes]) -> None:
        start, self.failures = len(self.turns), 0
        while sum(turn.is_answered for turn in self.turns[start:]) < 2:
            self.chat(1, images=0)
        expect(marks <= self.turns[-1].marks, f"rule 4: {marks - self.turns[-1].marks} is lost")

    def expect_settled(self, images: float = 0.1) -> None:
        """What was needed lasts, so that turns stop failing."""
        self.chat(24, images)
        start = len(self.turns)
        self.chat(6, images)
        expect(all(turn.is_answered for turn in self.turns[start:]), "turns go on failing")

    def expect_all_text_is_sent(self) -> None:
        lost = self.history - self.turns[-1].marks
        expect(len(lost) == 1, f"rule 3: {lost} are left out without need")  # But the last answer.

    # ---- The provider's rules ----

    def outage(self) -> None:
        self.impose(Rule())
        for _ in range(self.draw.randint(1, 14)):
            self.say()
        self.rule = None
        self.expect_whole_by_second_good_turn(set(self.history))
        self.chat(1)
        self.expect_all_text_is_sent()
        expect(self.turns[-1].images == self.images, "rule 3: images are left out without need")

    def refused_messages(self) -> None:
        self.names_content = self.draw.random() < 0.4
        self.impose(BannedWord(BANNED))
        for _ in range(self.draw.randint(1, 2)):
            answered = set(self.answered)
            for _ in range(self.draw.randint(1, 14)):
                self.say(BANNED)
            self.expect_whole_by_second_good_turn(answered)
            self.expect_settled()
            expect(answered <= self.turns[-1].marks, "rule 4: answered messages are lost for good")

    def refused_history(self) -> None:
        self.say()  # Ends any tool loop, whose task and latest call every request must have.
        self.names_content = self.draw.random() < 0.3
        self.impose(BannedWord(self.draw.choice(sorted(self.answered)).decode()))
        self.expect_settled()

    def size_limit(self) -> None:
        self.impose(SizeLimit(self.draw.randint(1100, 3000)))
        self.chat(40, images=0)

    def no_images(self) -> None:
        self.say(image=True)
        self.impose(NoImages())
        self.expect_settled(images=0.3)
        self.expect_all_text_is_sent()

    def strict_ids(self) -> None:
        self.say(calls=True)
        self.impose(StrictIds())
        self.expect_settled()
        self.expect_all_text_is_sent()
        expect(self.turns[-1].images == self.images, "rule 3: images are left out without need")

    SCENES = [outage, refused_messages, refused_history, size_limit, no_images, strict_ids]

    def play(self) -> None:
        self.driver.start_history()
        self.target.add_to(self.driver)
        self.driver.tell("tool", "bash", "", '{"type":"object","properties":{}}')
        self.chat(self.draw.choice([1, 3, 8, 20]))
        self.scene(self)
        self.say(model="beta")
        self.expect_all_text_is_sent()
        expect(self.turns[-1].images == self.images,
               "rule 3: another model is not sent the images")
