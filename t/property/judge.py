"""What must hold of a history's renderings, besides that the providers accept them."""

import base64
import re
from typing import Any, Iterable, Optional

from fakes import images
from fakes.dialect import Prompt

from .draw import MARK
from .targets import Rendering, Target

_EVENT = re.compile(rb'"event":"(\w+)"')
_TURN = re.compile(rb'"event":"turn",[^\n]*?"model":"(\w+)"[^\n]*?("agent":"router",)?"messages"')
_IMAGE = re.compile(rb'"media_type":"(?!application/pdf)([^"]*)","data":"([^"]*)"')
_PDF = re.compile(rb"JVBERi0[A-Za-z0-9+/]*=*")  # In base64.
_SIGNATURE = re.compile(rb'(?:ignature|"data|"(?:reasoning|encrypted)_content)": "([^"]+)"')
_SIGNED = re.compile(rb'(?:ignature|encrypted_content)":"(?!skip_)')
_NO_REASONING = re.compile(rb'"lasting":\[[^]]*"no_reasoning"')
_NAME = re.compile(rb"\[[a-z]+\]: ")  # An agent's.
_LOWER_LIMIT = b"the limit is 2000 a side"  # Anthropic's, once a request has over 20 images.


class Violation(Exception):
    """A property does not hold."""


def expect(holds: Any, complaint: str) -> None:
    if not holds:
        raise Violation(complaint)


def _outline(prompt: Prompt) -> list[tuple[Any, ...]]:
    """What stays when provider state goes: answers' texts are joined, and Gemini's ids go too."""
    return [(item[0], item[-1]) for item in prompt.dialogue
            if item[0] not in ("thinking", "assistant")]


def _count_images(rendering: Rendering) -> int:
    """With those for which a provider's own note stands."""
    shown = sum(item[0] == "image" for item in rendering.prompt.dialogue)
    return shown + rendering.raw.count(b" was left out: ")


def _with_pdfs_decoded(text: bytes) -> bytes:
    return _PDF.sub(lambda found: base64.b64decode(found[0]), text)


def _has_names(rendering: Rendering) -> bool:
    return bool(_NAME.search(rendering.raw))


class Judge:
    def __init__(self, targets: list[Target]) -> None:
        self._targets = targets
        self._previous: Optional[list[Rendering]] = None  # None if the next may be unlike it.
        self._previous_routed = False
        self._previous_model = b""
        self._events: set[bytes] = set()  # Logged since then.
        self._owed: set[bytes] = set()  # Marks that every rendering must have.
        self._banned: set[bytes] = set()  # And that none may have.
        self._answers = 0
        self._places: dict[bytes, int] = {}  # How many answers the log has up to each mark.
        self._repeated: set[bytes] = set()  # Marks that it has more than once.
        self._thinkers: dict[bytes, tuple[Target, bytes]] = {}  # With our name for the model.
        self._speakers: dict[bytes, str] = {}
        self._due: dict[Target, list[bytes]] = {}  # Signatures for the next rendering.
        # After a refusal, each model may be sent something else. The router counts as another.
        self._model = (b"", b"")
        self._refused_thoughts: dict[tuple[bytes, bytes], set[bytes]] = {}
        self._models_differ = False
        self._without_reasoning: set[tuple[bytes, bytes]] = set()  # By a cutback that lasts.
        self.is_cut_back = False  # The latest turn has a `cutback` line.

    # ---- What happened ----

    def logged(self, lines: bytes) -> None:
        events = set(_EVENT.findall(lines))
        for model in _TURN.findall(lines):
            if self.is_cut_back or (self._models_differ and model != self._model):
                self._forget()
            self._model, self.is_cut_back = model, False
        if b'"kind":"thinking"' in lines:
            events.add(b"thinking")
            self._refused_thoughts[self._model] = set(self._thinkers)
        if _NO_REASONING.search(lines):
            self._without_reasoning.add(self._model)
        self.is_cut_back |= b"cutback" in events
        self._models_differ |= bool(events & {b"thinking", b"cutback"})
        if b"reset" in events:
            self._banned |= self._owed | self._thinkers.keys()
        if events & {b"window", b"cutback", b"dropped", b"reset"}:
            self._forget()
        self._events |= events
        for line in lines.split(b"\n"):
            if b'"role":"assistant"' in line:
                self._answers += 1
                self._due = {}  # Where neighbouring answers are joined, one's reasoning stays.
            marks = set(MARK.findall(_with_pdfs_decoded(line)))
            self._repeated |= marks & self._places.keys()
            self._places.update(dict.fromkeys(marks, self._answers))
        for label, data in _IMAGE.findall(lines):
            image = images.identify(data)
            expect(image and image.media_type == label.decode(),
                   f"{base64.b64decode(data)[:16]!r}... was logged as {label!r}")

    def log_damaged(self) -> None:
        self._forget()
        self._banned.clear()
        self._refused_thoughts.clear()

    def sent(self, marks: set[bytes]) -> None:
        self._banned -= marks

    def kept(self, marks: Iterable[bytes], speaker: str = "") -> None:
        """These have joined the history."""
        self._owed.update(marks)
        if speaker:
            self._speakers.update(dict.fromkeys(marks, speaker))

    def discarded(self, marks: Iterable[bytes]) -> None:
        self._banned.update(marks)

    def thought(self, marks: Iterable[bytes], thinker: Target) -> None:
        self._thinkers.update(dict.fromkeys(marks, (thinker, self._model[0])))

    def must_replay(self, stream: bytes, signer: Target) -> None:
        if self._model not in self._without_reasoning:
            self._due = {signer: _SIGNATURE.findall(stream)}

    def _forget(self) -> None:
        self._previous = None
        self._owed.clear()

    # ---- What must follow ----

    def check(self, renderings: list[Rendering], routed: bool) -> int:
        """Returns how many signatures were replayed."""
        replayed = 0
        for i, (target, rendering) in enumerate(zip(self._targets, renderings)):
            marks = MARK.findall(_with_pdfs_decoded(rendering.raw))
            try:
                self._check_marks(target, set(marks))
                self._check_order(marks)
                expect(_count_images(rendering) == _count_images(renderings[0]), "lacks an image")
                self._check_names(rendering)
                # In the strict form, a new message may be joined to the text before it.
                if (self._previous and not target.cutbacks
                        and self._check_start(self._previous[i], rendering, routed)):
                    for signature in self._due.get(target, []):
                        expect(signature in rendering.raw, f"lacks the signature {signature!r}")
            except Violation as violation:
                raise Violation(f"{target.model}: {violation}\n{rendering.raw[:6000]!r}") from None
            replayed += len(_SIGNED.findall(rendering.raw))
        # A window that moved for the router moves back.
        self._previous = None if routed and not self._previous else renderings
        self._previous_routed, self._previous_model = routed, self._model[0]
        self._events.clear()
        self._due = {}
        return replayed

    def _check_marks(self, target: Target, marks: set[bytes]) -> None:
        expect(self._owed <= marks, f"has lost {self._owed - marks}")
        banned = self._banned | self._refused_thoughts.get(self._model, set())
        expect(not banned & marks, f"must not have {banned & marks}")
        reader = (target, self._model[0])
        for mark in marks:
            expect(self._thinkers.get(mark, reader) == reader, f"{mark!r} is another's thought")

    def _check_order(self, marks: list[bytes]) -> None:
        marks = [m for m in marks if m not in self._repeated and m not in self._thinkers]
        expect(len(set(marks)) == len(marks), "has a text twice")
        places = [self._places[mark] for mark in marks if mark in self._places]
        expect(places == sorted(places), "has moved a text past an answer")

    def _check_names(self, rendering: Rendering) -> None:
        speakers = {self._speakers[mark] for mark in self._owed & self._speakers.keys()}
        for name in speakers if len(speakers) > 1 else ():
            expect(f"[{name}]: ".encode() in rendering.raw, f"does not name {name}")

    def _check_start(self, before: Rendering, now: Rendering, routed: bool) -> bool:
        """Returns whether nothing at all may have changed."""
        old, new = before.prompt, now.prompt
        is_same = (old.system, old.tools) == (new.system, new.tools)
        expect(is_same or routed or self._previous_routed or self._events & {b"system", b"tools"},
               "the system prompt or the tools changed by themselves")
        if _LOWER_LIMIT in now.raw and _LOWER_LIMIT not in before.raw:
            return False
        if _has_names(now) and not _has_names(before):
            return False
        is_same = is_same and b"thinking" not in self._events
        is_same = is_same and self._model[0] == self._previous_model  # Each has its own thoughts.
        start, whole = (old.dialogue, new.dialogue) if is_same else (_outline(old), _outline(new))
        if whole[: len(start)] != start:
            raise Violation(f"does not start with the request before:\n{before.raw[:6000]!r}")
        return is_same
