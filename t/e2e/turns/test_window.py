"""A conversation outgrows what its model can read, and goes on."""

import contextlib
import itertools
import json
import re

import pytest

from fakes.images import png
from fakes.refusal import count_tokens
from fakes.script import ToolCall, Usage
from harness import BINARY, every_provider, tiny_llm
from harness.contract import image, pb, result, tool, user
from harness.notes import TOO_LONG_NOTE
from harness.terminal import Terminal
from harness.recorder import Recorder
from harness.tiny_llm import GREETING

NOTE = "[Earlier messages were left out, to fit the context window.]"
UNCOUNTED = Usage(0, 0)  # The fakes' usual counts have nothing to do with the prompt's size.
CONTEXT = 2048
TURNS = 500


def question(number):
    return f"Question {number}." + " why" * (number * 7 % 23)


def texts(provider, kind="user"):
    return [item[-1] for item in provider.last.dialogue if item[0] == kind]


def persist(agent, provider, *messages):
    """Retries while the prompt is too long, as an agent should. Returns the last turn."""
    turn = agent.start(*messages)
    for _ in range(4):
        if turn.ending().error.kind != pb.TurnError.TOO_LONG:
            break
        assert provider.refusals.pop().message in turn.error().message
        turn = agent.start()
    return turn


@pytest.fixture(scope="module")
def server():
    with tiny_llm.serving(CONTEXT) as address:
        yield address


@pytest.fixture
def recorder(server):
    with contextlib.closing(Recorder(server)) as listener:
        yield listener


@pytest.fixture(params=tiny_llm.BASE_PATHS)
def tiny(request, sandbox, recorder):
    controller = sandbox.controller(changes={"log_level": "info"})
    tiny_llm.point_at(controller.credentials(), recorder.address, request.param)
    return controller.start()


def check_long_conversation(history, recorder):
    def unmarked(members):
        return {name: value for name, value in members.items() if name != "cache_control"}

    assert history.texts()[::2] == [question(number) for number in range(TURNS)]

    bodies = [json.loads(each.body, object_hook=unmarked) for each in recorder.exchanges]
    sent = [body.get("messages") or body["input"] for body in bodies]
    # Each turn line stands for one request. If the window moved for it, the next line says so.
    lines = [kind for kind in history.outline() if kind not in ("user", "system")]
    moved = [
        then in ("window", "cutback") for kind, then in itertools.pairwise(lines) if kind == "turn"
    ]
    assert [now[:len(before)] != before for before, now in itertools.pairwise(sent)] == moved[1:]
    assert 0 < sum(moved) < TURNS / 5, "the window moves in large steps"

    answered = [each.body.decode() for each in recorder.exchanges if each.status == 200]
    assert len(answered) == TURNS
    for newest, body in enumerate(answered):
        numbers = [int(number) for number in re.findall(r"Question (\d+)", body)]
        assert numbers == list(range(numbers[0], newest + 1))
        assert body.count('"assistant"') == len(numbers) - 1
        assert len(numbers) > min(newest, 4), "the window keeps what there is room for"
        assert body.count(NOTE) == (numbers[0] > 0) and "Be brief" in body


def test_500_turns_on_a_real_server_whose_context_is_stated(tiny, recorder):
    tiny.reload({"models.0.context_tokens": CONTEXT})
    agent = tiny.agent()
    for number in range(TURNS):
        assert agent.ask(question(number), system="Be brief") == GREETING
    assert len(recorder.exchanges) == TURNS
    check_long_conversation(tiny.history(), recorder)


# In Responses, this server does not say that its full context has cut an answer.
@pytest.mark.parametrize("tiny", ["openai", "anthropic"], indirect=True)
def test_500_turns_of_chat_on_a_real_server_whose_context_is_not_stated(tiny, recorder):
    with Terminal(BINARY, "chat", "--controller", tiny.address, "--system", "Be brief") as terminal:
        for number in range(TURNS):
            terminal.enter(question(number))
        assert terminal.leave() == 0
    # This server takes a prompt that leaves too little room, and stops the answer where that ends.
    answers = [record for record in tiny.history().records() if "usage" in record]
    cut = [record["usage"] for record in answers if record["stop_reason"] == "max_tokens"]
    assert all(usage["input_tokens"] + usage["output_tokens"] >= CONTEXT for usage in cut)
    assert len(cut) <= 1, "the first such answer shows the context's size"
    assert terminal.shown.count(GREETING + "\n") == TURNS - len(cut)
    notes = re.findall("tightbeam: (.*)", terminal.shown)[1:]  # The first lists the commands.
    moves = notes.count("left out for this model, to fit its context window: earlier messages")
    assert 0 < moves < TURNS / 4 and len(notes) == moves + len(cut)
    assert sum("was cut" in note and "context" in note for note in notes) == len(cut)
    failures = [record["kind"] for record in tiny.history().events("failed")]
    assert set(failures) == {"too_long"}
    check_long_conversation(tiny.history(), recorder)


@every_provider
@pytest.mark.parametrize("context", [None, 100_000], ids=["unstated", "stated"])
def test_a_message_too_long_by_itself_costs_no_history(controller, agent, provider, context):
    controller.reload({"models.0.context_tokens": context})
    agent.ask("one")
    agent.ask("two")
    error = persist(agent, provider, "word" * 1_200_000).error()
    assert (error.code, error.kind) == (400, pb.TurnError.INPUT)
    assert provider.refusals.pop().message in error.message
    assert len(controller.history().events("failed")) == (1 if context else 2)

    agent.ask("three")
    assert texts(provider) == ["one", "two", TOO_LONG_NOTE, "three"]
    controller.restart().ask("four")
    assert texts(provider) == ["one", "two", TOO_LONG_NOTE, "three", "four"]


def run_tool_loop(agent, provider, rounds, output):
    """Checks that the task and the newest result are in each request."""
    provider.reply(ToolCall("bash", {}), usage=UNCOUNTED)
    turn = agent.start("the task", tools=[tool()])
    for number in range(rounds):
        (call,) = turn.complete().tool_calls
        provider.reply(ToolCall("bash", {}), usage=UNCOUNTED)
        turn = persist(agent, provider, result(call.id, f"{number} {output}"))
        assert turn.complete().stop_reason == pb.TOOL_USE
        numbers = [int(text.split()[0]) for text in texts(provider, "result")]
        assert numbers == list(range(numbers[0], number + 1))
        assert texts(provider) == [NOTE] * (numbers[0] > 0) + ["the task"]
    assert texts(provider)[0] == NOTE


@every_provider
def test_a_tool_loop_longer_than_the_stated_context_keeps_its_task(controller, agent, provider):
    controller.reload({"models.0.context_tokens": CONTEXT})
    run_tool_loop(agent, provider, 30, "word" * 100)
    assert max(count_tokens(request.body) for request in provider.requests) < CONTEXT
    assert controller.history().events("failed") == []


def test_a_tool_loop_longer_than_an_unstated_context_keeps_its_task(controller, agent, provider):
    run_tool_loop(agent, provider, 10, "word" * 45_000)
    assert {record["kind"] for record in controller.history().events("failed")} == {"too_long"}


@every_provider
def test_the_oldest_of_more_than_100_images_leave(agent, provider):
    pictures = [png(width) for width in range(1, 131)]
    for end in range(10, 131, 10):
        agent.ask(user(*map(image, pictures[end - 10:end])))
        sent = texts(provider, "image")
        assert sent == pictures[end - len(sent):end]
        assert len(sent) == end if end <= 100 else 40 <= len(sent) <= 100
    assert texts(provider) == [NOTE]


def test_more_than_100_images_in_one_message_cost_no_history(agent, provider):
    agent.ask("one")
    assert agent.start(user(*[image(png())] * 101)).error().kind == pb.TurnError.INPUT
    assert "too many images" in provider.refusals.pop().message
    agent.ask("two")
    assert provider.last.dialogue == [
        ("user", "one"), ("assistant", "OK"), ("user", TOO_LONG_NOTE), ("user", "two")]


def test_a_history_past_32_mb_is_never_sent(controller, agent, provider):
    picture = png(2600, 2600)  # 9 MB in base64.
    for number in "1234":
        agent.ask(user(number, image(picture)))
    assert len(controller.history().read()) > 32 << 20
    assert [len(request.dialogue) for request in provider.requests] == [2, 5, 8, 3]
    controller.restart().ask("5")
    assert texts(provider) == [NOTE, "4", "5"] and texts(provider, "image") == [picture]


@every_provider
def test_the_window_stays_where_it_is_across_a_restart(controller, agent, provider):
    controller.reload({"models.0.context_tokens": CONTEXT})
    for number in range(8):
        provider.reply("OK", usage=UNCOUNTED)
        agent.ask(f"{number} " + "word" * 200)
    before = provider.last.dialogue
    assert before[0] == ("user", NOTE)

    controller.configure({"models.0.context_tokens": None})
    controller.restart().ask("next")
    assert provider.last.dialogue == before + [("assistant", "OK"), ("user", "next")]


def test_a_restart_between_the_error_and_its_retry_still_mends_it(controller, agent, provider):
    old, new = "word" * 110_000, "more" * 110_000
    agent.ask(old)
    assert agent.start(new).error().kind == pb.TurnError.TOO_LONG
    provider.refusals.pop()
    assert controller.restart().ask() == "OK"
    assert texts(provider) == [NOTE, new]
