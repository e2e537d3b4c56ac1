"""What the conversation log holds, and that it holds it first."""

import contextlib
import os
import re
import signal

import grpc

from fakes.script import HttpError
from harness.contract import BASH_SCHEMA, tool
from harness.history import line_hash

COMMON = ("ts", "v", "turn", "seq", "prev")


def test_the_lines_of_a_turn(controller, agent, provider):
    provider.reply("Hello")
    agent.ask("hi", system="Be brief", tools=[tool()], request_id="r1", agent="coder")
    records = controller.history().records()
    for record in records:
        assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", record["ts"])
        assert (record["v"], record["turn"]) == (1, 1)
    described = {"name": "bash", "description": "Runs a command", "parameters": BASH_SCHEMA}
    assert [{k: v for k, v in record.items() if k not in COMMON} for record in records] == [
        {"event": "turn", "client": "default", "model": "main", "messages": 1, "request_id": "r1",
         "agent": "coder"},
        {"event": "system", "text": "Be brief"},
        {"event": "tools", "tools": [described]},
        {"role": "user", "content": [{"type": "text", "text": "hi"}]},
        {
            "role": "assistant", "content": [{"type": "text", "text": "Hello"}], "agent": "coder",
            "stop_reason": "end_turn",
            "usage": {"input_tokens": 12, "output_tokens": 5, "cached_input_tokens": 0},
            "provider": "anthropic", "provider_model": provider.last.model,
        },
    ]


def test_system_and_tools_are_logged_only_when_they_change(controller, agent):
    for system in ("first", "first", "second"):
        agent.ask("hi", system=system, tools=[tool()])
    history = controller.history()
    assert [event["text"] for event in history.events("system")] == ["first", "second"]
    assert len(history.events("tools")) == 1


def test_numbers_and_hashes_run_on_across_failures_and_restarts(controller, agent, provider):
    agent.ask("one")
    provider.reply(HttpError(500, "Oops"))
    agent.start("two").error()
    controller.restart().ask("three")

    history = controller.history()
    assert [record["seq"] for record in history.records()] == list(range(1, 10))
    assert [record["turn"] for record in history.records()] == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    assert history.chain_breaks() == []
    controller.log.wait(f"info log: .*ndjson: line 9 has hash {line_hash(history.lines()[-1])}$")


def test_the_log_is_private_and_the_process_log_holds_no_conversation(controller, agent, provider):
    provider.reply("confidential answer")
    agent.ask("confidential question", system="confidential prompt")
    assert controller.database or controller.history().path.stat().st_mode & 0o007 == 0
    controller.quit()
    assert "confidential" not in controller.log.text


@contextlib.contextmanager
def log_worker_paused(controller):
    pid = controller.worker_pid("log")
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def test_nothing_goes_to_the_provider_before_it_is_logged(controller, agent, provider):
    agent.ask("load the conversation")
    reply = provider.hold("a")
    beside = agent.start("hi", conversation="other")
    beside.next_delta()
    with log_worker_paused(controller):
        turn = agent.start("unlogged")
        controller.wait_queued(2)
        # Round trips through the Job, which the turn would have overtaken.
        for _ in range(20):
            reply.send("a")
            beside.next_delta()
        assert len(provider.requests) == 2
    assert turn.text() == "OK"


def test_no_complete_goes_to_the_agent_before_it_is_logged(controller, agent, provider):
    replies = [provider.hold("Hel", when=name) for name in ("a", "b")]
    turn, beside = [agent.start(name, conversation=name) for name in ("a", "b")]
    assert turn.next_delta() == beside.next_delta()
    with log_worker_paused(controller):
        replies[0].finish()
        # Round trips through the Job, which the ending has overtaken.
        for _ in range(20):
            replies[1].send("l")
            beside.next_delta()
        controller.kill(controller.worker_pid("server"))
    assert turn.status().code() == grpc.StatusCode.UNAVAILABLE
    assert not any(event.HasField("complete") for event in turn.events)
