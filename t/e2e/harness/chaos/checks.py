"""What must hold after any faults. Each check returns a list of what is wrong."""

import json
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, Iterator, NamedTuple

from .faults import Faults
from .load import Acknowledged, Load
from .model import Asked, last_tag, read_answer
from .rig import BUDGET_TOKENS, Rig

DEATH = r"warn master: .*\(pid (\d+)\) (was killed by signal \d+|exited with status [1-9]\d*)"


class Line(NamedTuple):
    time: float  # Of its commit.
    record: dict[str, Any]

    @property
    def text(self) -> str:
        return "".join(block.get("text", "") for block in self.record.get("content", []))

    @property
    def is_answer(self) -> bool:
        return self.record.get("role") == "assistant"


@dataclass
class Evidence:
    logs: dict[str, list[Line]]
    acknowledged: list[Acknowledged]
    asked: list[Asked]
    chat_messages: list[tuple[str, str]]
    posts: dict[str, list[str]]
    deaths: list[tuple[int, str]]
    killed: set[int]

    def own_logs(self) -> dict[str, list[Line]]:
        return {name: lines for name, lines in self.logs.items()
                if lines[0].record.get("event") != "request"}


def gather(rig: Rig, load: Load, faults: Faults) -> Evidence:
    logs = defaultdict(list)
    for name, time, line in rig.database.query(
        "SELECT name, extract(epoch FROM pg_xact_commit_timestamp(lines.xmin))::float8, "
        "lines.bytes FROM lines JOIN logs ON log = id ORDER BY log, number"
    ):
        logs[name].append(Line(time, json.loads(line)))
    deaths = [(int(match[1]), match[2]) for replica in rig.replicas for run in replica.runs
              for match in run.log.find(DEATH)]
    posts = {chat: rig.slack.posts(chat) for chat in dict(load.chat_messages)}
    return Evidence(dict(logs), load.acknowledged, rig.model.asked, load.chat_messages, posts,
                    deaths, faults.killed)


def answers_not_stored_once(evidence: Evidence) -> list[str]:
    """Each is in its own conversation and in no other, and was there before the agent had it."""
    places = defaultdict(list)
    for name, lines in evidence.logs.items():
        for line in lines:
            if line.is_answer and read_answer(line.text):
                places[line.text].append((name, line.time))
    wrong = [f"{text!r} is in {found}" for text, found in places.items() if len(found) > 1]
    return wrong + [
        f"{each} is in {places[each.text]}" for each in evidence.acknowledged
        if not any(name == each.log and time <= each.time for name, time in places[each.text])]


def requests_done_twice(evidence: Evidence) -> list[str]:
    """However often an own turn was sent, its message is logged once, and it is answered once."""
    counts: Counter[tuple[str, str]] = Counter()
    for name, lines in evidence.own_logs().items():
        request_id = None
        for line in lines:
            if line.record.get("event") == "turn":
                request_id = line.record.get("request_id")
            elif line.is_answer and request_id:
                counts[name, f"the answer to request {request_id}"] += 1
            elif not line.is_answer and last_tag(line.text):
                counts[name, line.text] += 1
    return [f"{what} is logged {count} times" for what, count in counts.items() if count > 1]


def _logged_requests(evidence: Evidence) -> Iterator[tuple[str, float]]:
    """For each turn, the last tag of its prompt and the time at which that was stored."""
    for lines in evidence.logs.values():
        tag, turns = "", {}
        for line in lines:
            if line.record.get("event") == "request":
                yield last_tag(json.dumps(line.record)), line.time
            elif line.record.get("event") == "turn" or line.record.get("role") in ("user", "tool"):
                tag = last_tag(line.text) or tag
                turns[line.record["turn"]] = tag, line.time
        yield from turns.values()


def requests_not_logged_first(evidence: Evidence) -> list[str]:
    """Each request that reached the provider has a turn of its own, which was stored by then."""
    unused = defaultdict(list)
    for tag, time in sorted(_logged_requests(evidence), reverse=True):
        unused[tag].append(time)
    return [str(each) for each in sorted(evidence.asked)
            if not unused[each.tag] or unused[each.tag].pop() > each.time]


def turns_that_overlap(evidence: Evidence) -> list[str]:
    """An own turn's lines follow each other, and its prompt had the answer that is before it."""
    wrong = []
    for name, lines in evidence.own_logs().items():
        turn = last_answer = 0
        for line in lines:
            turn += line.record.get("event") == "turn"
            if line.record["turn"] != turn:
                wrong.append(f"{name}: {line.record} is in turn {turn}")
            if line.is_answer and (said := read_answer(line.text)):
                if said.after != last_answer:
                    wrong.append(f"{name}: {line.text!r} follows answer {last_answer}")
                last_answer = said.number
    return wrong


def tokens_asked_for(evidence: Evidence) -> Counter[str]:
    tokens: Counter[str] = Counter()
    for each in evidence.asked:
        if each.payer:
            tokens[each.payer] += each.max_tokens
    return tokens


def budgets_passed(evidence: Evidence) -> list[str]:
    return [f"{payer} had the provider asked for {tokens} tokens"
            for payer, tokens in tokens_asked_for(evidence).items() if tokens > BUDGET_TOKENS]


def chat_messages_without_reply(evidence: Evidence) -> list[str]:
    """The reply is the logged answer that ends the message's task. It may be posted twice."""
    replies = defaultdict(set)
    for lines in evidence.own_logs().values():
        for line in lines:
            if line.is_answer and not line.record.get("tool_calls"):
                replies[last_tag(line.text)].add(line.text)
    return [f"{tag} has the answers {replies[tag]}, and {chat} has {evidence.posts[chat]}"
            for chat, tag in evidence.chat_messages if not replies[tag] & set(evidence.posts[chat])]


def crashes(evidence: Evidence) -> list[str]:
    return [f"process {pid} {ending}" for pid, ending in evidence.deaths
            if pid not in evidence.killed or not re.search("signal 9$", ending)]


CHECKS = (answers_not_stored_once, requests_done_twice, requests_not_logged_first,
          turns_that_overlap, budgets_passed, chat_messages_without_reply, crashes)
