"""Plays one random history. All that happens in it follows from its seed."""

import json
import re
from collections import Counter
from typing import Any, NamedTuple, Optional

from fakes.refusal import Refusal
from fakes.script import Thinking

from . import draw as drawing
from .draw import MARK, Answer, Draw
from .driver import Command, Driver
from .judge import Judge, Violation, expect
from .targets import OTHERS, VENDORS, Rendering, with_quirks

# Seeds that end in these digits have an image of 8 MB, which is too slow for more of them.
HEAVY_SEED = 999
MODELS = ["alpha", "beta"]
STALL_SECONDS = 306
TRIES_TO_RECOVER = 8
TOO_LONG = 400, "prompt is too long"
BAD_THINKING = 400, "The block is bound to a different conversation."
BAD_INPUT = 400, "Content Exists Risk"
UNKNOWN_WORDS = 400, "messages.0: not like this"
ERRORS = [TOO_LONG, BAD_THINKING, BAD_INPUT, UNKNOWN_WORDS] * 3 + [
    (401, "no"), (429, "wait"), (529, "busy")]
FINISH = re.compile(rb'"(stop_reason|finish_reason|finishReason)": "|event: response.(in)?complete')
REPAIRED = b'{"event":"repaired","set_aside":1,"v":1,"turn":0}\n'


class Request(NamedTuple):
    parts: list[Command]
    model: str = ""
    agent: str = ""
    id: str = ""
    finish: bool = False

    @property
    def routes(self) -> bool:
        return self.agent == "router"


def _marks(parts: list[Command]) -> set[bytes]:
    texts = [part[2] for part in parts if part[:2] in (("block", "text"), ("block", "pdf"))]
    return set(MARK.findall(b"".join(texts)))


def _marks_of(steps: list[Any], kind: type) -> list[bytes]:
    texts = [step if kind is str else step.text for step in steps if isinstance(step, kind)]
    return MARK.findall("".join(texts).encode())


class History:
    def __init__(self, driver: Driver, seed: int, counts: Counter) -> None:
        self.driver, self.seed, self.counts = driver, seed, counts
        self.draw = draw = Draw(seed)
        others = draw.sample(OTHERS, draw.chance(0.5))
        self.targets = VENDORS + others
        draw.has_pdfs = all(target.takes_pdfs for target in self.targets)
        self.judge = Judge(self.targets)
        self.answerer = len(self.targets) - 1 if others else draw.randrange(len(VENDORS))
        self.agents = draw.choice([[""], [""], ["coder"], ["", "coder", "writer", "router"]])
        self.mishap_share = draw.choice([0, 0.15, 0.4])
        self.changes_every_turn = draw.chance(0.25)
        self.last_answerer: Optional[int] = None  # Of the last whole answer.
        self.log = b""
        self.open_calls: list[bytes] = []  # Those of the turn just before.
        self.old_calls = [b"call_0"]
        self.last_request: Optional[Request] = None

    def play(self) -> None:
        draw = self.draw
        self.driver.start_history()
        for target in self.targets:
            target.add_to(self.driver)
        if draw.chance(0.2):
            self.replace_log(draw.old_log())
        if self.seed % 1000 == HEAVY_SEED:
            image = drawing.image_block(drawing.heavy_image())
            self.turn(Request([drawing.message("user"), image]))
        else:
            self.wander()
        self.plain_turn()
        difference = self.driver.replay_with_restarts()
        expect(not difference, f"restarts changed a reply: {str(difference)[:12000]}")
        self.counts["histories"] += 1

    def wander(self) -> None:
        draw = self.draw
        steps = {self.any_turn: 70, self.invalid_turns: 1, self.restart: 4, self.reset: 2,
                 self.lose_line: 3, self.change_answerer: 8, self.change_context: 4,
                 self.flood_with_images: 0.3}
        for step in draw.choices(list(steps), list(steps.values()), k=draw.randint(1, 11)):
            step()
        if draw.chance(0.1):
            self.recover_from_taboo()

    # ---- Between turns ----

    def restart(self) -> None:
        self.driver.tell("crash")

    def reset(self) -> None:
        self.driver.tell("reset")
        self.outcome()
        self.open_calls = []

    def replace_log(self, log: bytes) -> None:
        self.log = log
        self.driver.tell("replace_log", log)
        self.judge.log_damaged()
        self.open_calls, self.last_request = [], None

    def lose_line(self) -> None:
        lines = self.log.split(b"\n")
        if len(lines) > 1:
            del lines[self.draw.randrange(len(lines) - 1)]
            self.replace_log(b"\n".join(lines) + REPAIRED)

    def change_answerer(self) -> None:
        self.answerer = self.draw.randrange(len(self.targets))

    def change_context(self) -> None:
        self.driver.tell("context", self.draw.randrange(2), self.draw.choice([0, 100, 400, 3000]))

    # ---- The parts of a turn ----

    def read_log(self) -> None:
        (lines,) = self.driver.ask("read_log", len(self.log))
        self.log += lines
        self.judge.logged(lines)

    def outcome(self) -> bytes:
        heard, _ = self.driver.ask("outcome")
        self.read_log()
        return heard

    def send(self, request: Request) -> None:
        self.judge.sent(_marks(request.parts))
        for part in request.parts:
            self.driver.tell(*part)
        self.driver.tell("ask", request.model, request.agent, request.id, request.finish)

    def take(self, request: Request) -> Optional[list[Rendering]]:
        """Has each checker judge the turn's request. None if the turn calls no model."""
        reply = self.driver.ask("take")
        if not reply:
            return None
        renderings = []
        for i, target in enumerate(self.targets):
            words = reply[1 + 4 * i: 5 + 4 * i]
            try:
                renderings.append(target.check(*words))
            except Refusal as refusal:
                complaint = f"{target.model} refused: {refusal}\n{words[-1][:6000]!r}"
                raise Violation(complaint) from None
        expect(not reply[0], f"in the assignment, {reply[0].decode()}")
        self.read_log()
        if not self.judge.is_cut_back:
            self.judge.kept(_marks(request.parts))
        self.counts["signatures replayed"] += self.judge.check(renderings, request.routes)
        self.counts["PDFs"] += sum(item[0] == "pdf" for item in renderings[0].prompt.dialogue)
        self.counts["renderings"] += len(renderings)
        return renderings

    def refuse(self, status: int, message: str) -> None:
        body = self.targets[self.answerer].error(status, message)
        self.driver.tell("respond", self.answerer, status, body)
        self.driver.tell("end")

    def stream(self, renderings: list[Rendering], answer: Answer) -> bytes:
        target = self.targets[self.answerer]
        self.judge.thought(_marks_of(answer.steps, Thinking), target)
        return with_quirks(target.stream(renderings[self.answerer], answer), answer, self.draw)

    def respond(self, stream: bytes) -> None:
        self.driver.tell("respond", self.answerer, 200, stream)

    def mishap(self, share: float) -> bool:
        return self.draw.chance(self.mishap_share * share)

    # ---- Turns ----

    def draw_messages(self) -> list[list[Command]]:
        draw = self.draw
        if self.open_calls and draw.chance(0.75):
            ids = draw.sample(self.open_calls, len(self.open_calls))
            messages = [draw.result(id) for id in ids for _ in range(draw.odd(1, [0, 1, 2]))]
        else:
            messages = [draw.user() for _ in range(draw.odd(1, [0, 1, 2]))]
        while draw.chance(draw.oddness * 0.7):
            extra = draw.choice([draw.user, draw.assistant, self.draw_late_result])()
            self.old_calls += [part[1] for part in extra if part[0] == "call"]
            messages.insert(draw.randint(0, len(messages)), extra)
        if draw.chance(0.02):
            messages.append(draw.album(draw.choice([12, 21, 40])))
        return messages

    def draw_late_result(self) -> list[Command]:
        return self.draw.result(self.draw.choice(self.old_calls[-3:]))

    def draw_request(self) -> Request:
        draw = self.draw
        if self.last_request and self.mishap(0.4):
            return draw.choice([self.last_request, self.last_request._replace(parts=[])])
        parts = [part for message in self.draw_messages() for part in message]
        setup_share = 0.1 if self.log else 0.6
        parts += draw.system() if draw.chance(setup_share) else []
        parts += draw.tools() if draw.chance(setup_share) else []
        return Request(parts, draw.odd("", MODELS), draw.choice(self.agents),
                       draw.odd("", [draw.mark("r")]), finish=draw.chance(0.07))

    def any_turn(self) -> None:
        if self.changes_every_turn:
            self.change_answerer()
        self.last_request = self.draw_request()
        self.turn(self.last_request)

    def turn(self, request: Request) -> None:
        open_calls, self.open_calls = self.open_calls, []
        logged = len(self.log)
        self.send(request)
        if self.mishap(0.3):
            self.break_off(after_append=self.draw.chance(0.3))
            return
        renderings = self.take(request)
        if not renderings:
            heard = self.outcome()
            expect(b"complete(" in heard or not _marks(request.parts), f"the agent heard {heard!r}")
            return
        if b'"event":"window"' not in self.log[logged:] and not self.judge.is_cut_back:
            self.check_results(request, open_calls, renderings)
        if self.mishap(0.5):
            self.refuse(*self.draw.choice(ERRORS))
            self.end_turn()
            return
        tools = renderings[self.answerer].prompt.tools
        answer = self.draw.answer([name for name, _, _ in tools])
        stream = self.stream(renderings, answer)
        if self.mishap(0.5):
            self.fail_in_stream(stream, answer)
            return
        self.respond(stream)
        self.driver.tell("end")
        self.note_answer(request, answer, stream, self.end_turn())

    def check_results(self, request: Request, open_calls: list[bytes],
                      renderings: list[Rendering]) -> None:
        """A call's first result, if it comes in time, is sent as a result."""
        parts = request.parts + [("end",)]
        for part, following in zip(parts, parts[1:]):
            if part[:2] == ("message", "assistant") or len(set(open_calls)) < len(open_calls):
                return
            if part[:2] == ("message", "tool") and part[2] in open_calls:
                open_calls.remove(part[2])
                for mark in _marks([following]) if following[1:2] == ("text",) else ():
                    for rendering in renderings:
                        results = [i[2] for i in rendering.prompt.dialogue if i[0] == "result"]
                        expect(mark.decode() in "".join(results), f"{mark!r} is in no result")

    def break_off(self, after_append: bool) -> None:
        """Ends the turn while an append, if it needs any, is under way."""
        self.driver.tell("reach_append", after_append)
        if self.draw.chance(0.8):
            self.driver.tell("cut", self.draw.randrange(4))
        self.driver.tell(self.draw.choice(["hang_up", "crash"]))
        self.outcome()

    def end_turn(self) -> Optional[bytes]:
        """Returns what the agent heard, or None if the ending may not have been logged."""
        if not self.mishap(0.3):
            return self.outcome()
        self.break_off(after_append=False)
        return None

    def fail_in_stream(self, stream: bytes, answer: Answer) -> None:
        self.respond(stream[: self.draw.randrange(FINISH.search(stream).end())])
        ending = self.draw.choice([("end",), ("lose",), ("hang_up",), ("pass", STALL_SECONDS)])
        self.driver.tell(*ending)
        self.judge.discarded(_marks_of(answer.steps, str) + _marks_of(answer.steps, Thinking))
        self.end_turn()

    def note_answer(self, request: Request, answer: Answer, stream: bytes,
                    heard: Optional[bytes]) -> None:
        if heard is None:
            return
        texts = _marks_of(answer.steps, str)
        is_complete = b"complete(" in heard
        expect(is_complete or not answer.is_whole, f"a whole answer gave {heard!r}")
        if request.routes or not is_complete:
            self.judge.discarded(texts + _marks_of(answer.steps, Thinking))
            return
        self.judge.kept(texts, request.agent)
        self.counts["change", self.last_answerer, self.answerer] += 1
        self.last_answerer = self.answerer
        calls = json.loads(self.log.split(b"\n")[-2]).get("tool_calls", [])
        # A call that cannot be read is passed on under a name of its own.
        names = drawing.TOOL_NAMES + ([] if answer.is_whole else ["invalid_tool_call"])
        for name in (call["name"].rstrip("\ufffd") for call in calls):
            expect(name in names, f"the agent is to run {name}, which it lacks")
        self.open_calls = [call["id"].encode() for call in calls]
        self.old_calls += self.open_calls
        thinks_once = not any(isinstance(step, Thinking) for step in answer.steps[1:])
        target = self.targets[self.answerer]
        if answer.is_whole and thinks_once and (texts or self.open_calls) and not target.extra:
            self.judge.must_replay(stream, target)

    def invalid_turns(self) -> None:
        for parts in drawing.INVALID_PARTS:
            self.send(Request(self.draw.user() + parts))
            self.driver.tell("hang_up")
            expect(self.outcome().startswith(b"refused"), f"{parts} was taken")

    def flood_with_images(self) -> None:
        """No rendering can repair a message with more images than the provider takes."""
        self.send(Request(self.draw.album(101)))
        self.driver.ask("take")
        self.refuse(400, "too many images: 101 > 100")
        self.outcome()
        self.open_calls = []

    def plain_turn(self, taboo: bytes = b"") -> bool:
        """Returns False if the provider refused it, as it does any request with `taboo` in it."""
        request = Request([drawing.message("user"), drawing.text_block(self.draw.mark().encode())])
        self.send(request)
        renderings = self.take(request)
        expect(renderings, "a plain turn reached no model")
        if taboo and taboo in renderings[self.answerer].raw:
            self.refuse(*self.draw.choice([BAD_INPUT, UNKNOWN_WORDS]))
            self.outcome()
            return False
        self.respond(self.stream(renderings, Answer(["Fine."], "end_turn", True)))
        self.driver.tell("end")
        expect(b"complete(assistant:Fine.)" in self.outcome(), "a plain turn was not answered")
        return True

    def recover_from_taboo(self) -> None:
        """The provider begins to refuse a stored text, for a reason that no repair can know."""
        taboo = self.draw.choice(MARK.findall(self.log) or [b""])
        expect(any(self.plain_turn(taboo) for _ in range(TRIES_TO_RECOVER)),
               f"{taboo!r} was still sent after {TRIES_TO_RECOVER} refusals")


class Failure(NamedTuple):
    seed: int
    error: Exception

    def __str__(self) -> str:
        return (f"history {self.seed}: {self.error}\nReplay it, step by step, with:\n  "
                f"TB_TEST_SEED={self.seed} auto/test -k every_history")


def first_failure(driver: Driver, seeds: range, counts: Counter) -> Optional[Failure]:
    for seed in seeds:
        try:
            History(driver, seed, counts).play()
        except (Violation, EOFError, BrokenPipeError) as error:
            return Failure(seed, error)
    return None
