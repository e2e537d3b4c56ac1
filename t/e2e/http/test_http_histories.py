"""Every request is rebuilt from the log, which grows only by what is new.

TB_TEST_SEED replays or varies the random sessions.
"""

import copy
import json
import os
import random

from fakes.script import HttpError, Thinking, ToolCall
from harness.http_api import HttpApi, every_protocol, protocols

SEED = int(os.environ.get("TB_TEST_SEED", "1"))
STEPS = 80
TURN_ALLOWANCE = 2048
MARK = {"cache_control": {"type": "ephemeral"}}


def canonical(value):
    return json.dumps(value, sort_keys=True, ensure_ascii=False, separators=(",", ":"))


def with_mark(message):
    """As Claude Code sends its last message."""
    content = message["content"]
    blocks = [{"type": "text", "text": content}] if isinstance(content, str) else content
    return message | {"content": [*blocks[:-1], blocks[-1] | MARK]}


class Session:
    """An agent with several histories in one conversation."""

    def __init__(self, api, seed):
        self.api, self.protocol = api, api.protocol
        self.random = random.Random(seed)
        self.branches = [[self.protocol.user("Start")]]
        self.system, self.tools = self.text(3000), [self.protocol.tool()]
        self.sent, self.distinct = {}, set()

    def text(self, size):
        letters = self.random.choices('abc é😀"\\\n\x1b\x9b', k=self.random.randint(1, size))
        return "x" + "".join(letters)

    def shuffled(self, value):
        if isinstance(value, list):
            return [self.shuffled(item) for item in value]
        if isinstance(value, dict):
            keys = self.random.sample(list(value), len(value))
            return {key: self.shuffled(value[key]) for key in keys}
        return value

    def send(self, history):
        self.distinct |= {canonical(part) for part in [*history, *self.tools, self.system]}
        if self.protocol.name == "messages":
            history = [*history[:-1], with_mark(history[-1])]
        body = self.protocol.request(*history, system=self.system, tools=self.tools, n=10**30 + 1)
        return self.api.send(
            self.shuffled(body), stream=self.random.random() < 0.5, conversation="c"
        )

    def finish(self, exchange):
        self.sent[exchange.finish().turn] = json.loads(exchange.sent)
        exchange.close()
        return exchange

    def extend(self, history, exchange):
        answer = self.finish(exchange).answer()
        results = [self.protocol.result(call, self.text(2000)) for call in answer.calls]
        said = self.random.choice(["continue", self.text(200)])
        history += [*answer.messages, *(results or [self.protocol.user(said)])]
        self.distinct |= {canonical(message) for message in answer.messages}

    def script(self):
        calls = [ToolCall("bash", {"command": self.text(50)}) for _ in range(2)]
        text = self.random.choice(["ok", self.text(200)])
        self.api.provider.reply(text, *calls[:self.random.randint(0, 2)])

    def grow(self, history):
        self.script()
        self.extend(history, self.send(history))

    def fork(self, history):
        kept = copy.deepcopy(history[:self.random.randint(0, len(history))])
        self.branches.append([*kept, self.protocol.user(self.text(100))])
        self.grow(self.branches[-1])

    def rewrite(self, history):
        start = self.random.randrange(len(history))
        history[start:start + self.random.randint(1, 4)] = [self.protocol.user(self.text(100))]
        self.grow(history)

    def retry(self, history):
        self.api.provider.reply(HttpError(400, "refused"))
        assert self.finish(self.send(history)).status == 400
        self.grow(history)

    def interleave(self, _):
        histories = self.random.sample(self.branches, min(4, len(self.branches)))
        for _ in histories:
            self.script()
        for history, exchange in [(history, self.send(history)) for history in histories]:
            self.extend(history, exchange)

    def change_settings(self, _):
        self.system = self.text(3000)
        self.tools.append(self.protocol.tool(f"tool{len(self.tools)}"))

    def restart(self, _):
        self.api.restart()

    def step(self):
        weights = {
            self.grow: 20, self.fork: 3, self.rewrite: 5, self.retry: 2, self.interleave: 4,
            self.change_settings: 1, self.restart: 1,
        }
        [action] = self.random.choices(list(weights), list(weights.values()))
        action(self.random.choice(self.branches))

    def bound(self):
        content = sum(len(part.encode()) for part in self.distinct)
        return 3 * content + TURN_ALLOWANCE * len(self.sent)


@every_protocol
def test_changing_histories_are_rebuilt_and_stay_within_the_bound(api):
    api.provider.strict = False  # A rewrite may part a call from its result.
    session = Session(api, SEED)
    for _ in range(STEPS):
        session.step()
        if session.sent:
            assert len(api.history("c").read()) <= session.bound()

    assert sorted(session.sent) == list(range(1, len(session.sent) + 1))
    for turn, body in session.sent.items():
        assert api.logged_request("c", turn) == body, f"turn {turn} of seed {SEED}"
    assert ": ok; " in api.verify("c")
    shown = api.logs("c")
    assert "no model gave" not in shown
    assert "\x1b" not in shown and "\x9b" not in shown


@protocols("messages", "responses")  # These two store the most for each answer.
def test_a_session_of_200_turns_that_ends_at_1_mb_leaves_under_4_mb(api, protocol):
    api.provider.strict = False  # The session is longer than its window.
    history, draw = [protocol.user("Start")], random.Random(SEED)
    for _ in range(200):
        call = ToolCall("bash", {"command": draw.randbytes(1000).hex()})
        api.provider.reply(Thinking("Think. " * 40), draw.randbytes(1000).hex(), call)
        sent = [*history[:-1], with_mark(history[-1])] if protocol.name == "messages" else history
        body = protocol.request(*sent, system="Be brief. " * 2000, tools=[protocol.tool()])
        exchange = api.post(body, conversation="long")
        answer = exchange.answer()
        history += [*answer.messages, protocol.result(answer.calls[0], draw.randbytes(400).hex())]

    assert len(exchange.sent) > 10**6
    assert len(api.history("long").read()) < 4 * 10**6
    assert api.logged_request("long", 200) == json.loads(exchange.sent)


@protocols("responses")
def test_a_long_chain_of_previous_responses_stays_small_and_outlasts_a_restart(api, protocol):
    earlier = {}
    for turn in range(1, 61):
        if turn == 40:
            api.restart()
        api.provider.reply(f"Answer {turn}")
        exchange = api.post({"model": "main", "input": f"Question {turn}"} | earlier)
        earlier = {"previous_response_id": exchange.json()["id"]}

    assert exchange.turn == 60 and len(json.loads(api.provider.last.raw)["input"]) == 119
    assert api.logged_request(exchange.conversation, 60) == json.loads(exchange.sent)
    assert max(map(len, api.history(exchange.conversation).lines())) < TURN_ALLOWANCE / 2
    shown = api.logs(exchange.conversation)
    assert shown.count("Question 7\n") == shown.count("Answer 7\n") == 1
    assert "departs" not in shown and "no model gave" not in shown


@every_protocol
def test_a_request_joins_the_conversation_whose_answer_it_carries(sandbox, protocol):
    api = HttpApi(sandbox, protocol).start()
    chats = []
    for steps in (["One."], ["Two."], [ToolCall("bash", {"command": "ls"})]):
        api.provider.reply(*steps)
        exchange = api.post(protocol.request("Hi", tools=[protocol.tool()]))
        answer = exchange.answer()
        follows = [protocol.result(call, "a.txt") for call in answer.calls] or ["More"]
        chats.append((exchange.conversation, ["Hi", *answer.messages, *follows]))
    assert len(api.conversations()) == 3

    api.restart()
    for name, history in chats:
        exchange = api.post(protocol.request(*history, system="New.", tools=[protocol.tool()]))
        assert (exchange.conversation, exchange.turn) == (name, 2)


@every_protocol
def test_an_answer_that_two_conversations_or_none_have_starts_a_new_one(api, protocol):
    for _ in range(2):
        api.provider.reply("Hello.")
        api.ask("Hi")
    for text in ("Hello.", "Nobody said this."):
        assert api.post(protocol.request("Hi", protocol.assistant(text), "More")).turn == 1
    assert len(api.conversations()) == 4
