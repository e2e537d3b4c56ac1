"""Logs of relayed turns that were cut, damaged or cannot be written, and a log worker that dies."""

import json
import os
import resource
import signal

import pytest

from fakes.script import ToolCall
from harness import procfs
from harness.history import line_hash
from harness.http_api import HttpApi, every_protocol
from harness.process import run
from harness.waiting import becomes_true


@pytest.fixture
def history(api):
    """Two finished turns, of two lines each, in the conversation "c"."""
    api.ask("one", conversation="c")
    api.ask("two", conversation="c")
    return api.history("c")


def joined(lines):
    return b"".join(line + b"\n" for line in lines)


def answers_file(api):
    return api.history("default").path.with_name("answers.jsonl")


def start_side_by_side(api, count):
    """Returns the held replies and the exchanges, once each has streamed its first word."""
    replies = [api.provider.hold(f"answer-{i}", when=f"question-{i}") for i in range(count)]
    exchanges = [
        api.stream(api.protocol.request(f"question-{i}"), conversation="c") for i in range(count)
    ]
    for i, exchange in enumerate(exchanges):
        exchange.read_until(f"answer-{i}")
    return replies, exchanges


def assert_goes_on(api, history, turn):
    exchange = api.post(api.protocol.request("next"), conversation="c")
    assert (exchange.answer().text, exchange.turn) == ("OK", turn)
    assert api.logged_request("c", turn) == json.loads(exchange.sent)
    assert history.chain_breaks() == []
    api.verify("c")


# ---- Crashes and damage ----


@pytest.mark.parametrize("tear", [lambda line: line[:-30], lambda line: bytes(len(line))],
                         ids=["half a line", "zeros"])
@pytest.mark.files_only
def test_a_torn_last_line_is_set_aside(api, history, tear):
    api.controller.quit()
    lines = history.lines()
    history.write(joined(lines[:3]) + tear(lines[3]))
    api.start()
    assert_goes_on(api, history, turn=3)
    assert history.path.with_suffix(".ndjson.torn").read_bytes() == tear(lines[3]) + b"\n"
    api.controller.log.wait(r"warn .*c\.ndjson:4: .*\.torn")


@pytest.mark.files_only
def test_a_hole_among_lines_that_shared_a_sync_takes_the_later_ones_too(api, history):
    api.controller.quit()
    lines = history.lines()
    torn = joined([bytes(40) + lines[2][40:], lines[3].replace(b'"synced":3', b'"synced":2')])
    history.write(joined(lines[:2]) + torn)
    api.start()
    assert_goes_on(api, history, turn=2)
    assert history.path.with_suffix(".ndjson.torn").read_bytes() == torn


@pytest.mark.files_only
def test_a_hole_in_a_synced_line_stops_that_conversation_until_its_repair(api, history):
    api.controller.quit()
    lines = history.lines()
    damaged = joined([lines[0], bytes(40) + lines[1][40:], *lines[2:]])
    history.write(damaged)
    api.start()

    refused = api.post(api.protocol.request("next"), conversation="c")
    assert refused.status == 403 and "c.ndjson:2: " in refused.error()["message"]
    api.controller.log.expect(r"error .*c\.ndjson:2: .*tightbeam repair")
    assert history.read() == damaged
    assert api.ask("Hi", conversation="other").text == "OK"

    assert run("repair", history.path).returncode == 0
    assert_goes_on(api, history, turn=3)


@pytest.mark.parametrize("lost", range(4))
@pytest.mark.files_only
def test_a_conversation_goes_on_after_any_line_is_repaired_away_while_it_runs(api, history, lost):
    lines = history.lines()
    history.write(joined(lines[:lost] + [b"garbage"] + lines[lost + 1:]))
    assert run("repair", history.path).returncode == 0

    # The same words, so that it would name the pieces of a line that is gone.
    exchange = api.post(api.protocol.request("one", "two"), conversation="c")
    assert exchange.answer().text == "OK"
    assert api.logged_request("c", exchange.turn) == json.loads(exchange.sent)
    assert "OK" in api.logs("c")
    api.verify("c")


@pytest.mark.files_only
def test_a_repair_fails_only_the_turn_that_meets_it(api, history):
    replies, exchanges = start_side_by_side(api, 3)
    history.write(joined([b"garbage", *history.lines()]))
    assert run("repair", history.path).returncode == 0
    replies[0].finish()
    assert "changed by another program" in exchanges[0].error()["message"]
    for reply, exchange in zip(replies[1:], exchanges[1:]):
        reply.finish()
        assert exchange.answer().text in history.texts()
    assert_goes_on(api, history, turn=6)


@pytest.mark.parametrize("command", ["verify", "repair"])
@pytest.mark.files_only
def test_a_later_format_is_refused_and_left_as_it_is(history, command):
    later = history.read().replace(b'"v":2', b'"v":3')
    history.write(later)
    done = run(command, history.path)
    assert done.returncode == 1 and "written in format 3 by a later version" in done.stderr
    assert history.read() == later


def test_a_call_that_the_agent_saw_closed_outlasts_a_crash(api, protocol):
    api.provider.hold(ToolCall("bash", {"command": "rm x"}, "call_1"), "And")
    exchange = api.stream(protocol.request("Go", tools=[protocol.tool()]), conversation="c")
    exchange.read_until("content_block_stop")
    api.controller.crash()
    api.start()
    assert "rm x" in api.logs("c")
    assert_goes_on(api, api.history("c"), turn=2)


# ---- A full disk ----


@pytest.fixture
def limit_file_size(api):
    """A limit on the log worker stands in for a full disk; None lifts it."""
    pid = api.controller.worker_pid("log")
    procfs.require_access(pid)
    api.controller.log.allow(r"error .*c\.ndjson")
    unlimited = resource.RLIM_INFINITY
    return lambda size: resource.prlimit(pid, resource.RLIMIT_FSIZE, (size or unlimited, unlimited))


@pytest.mark.files_only
def test_a_request_that_does_not_fit_is_not_sent(api, protocol, history, limit_file_size):
    before = history.read()
    limit_file_size(len(before) + 2000)
    refused = api.post(protocol.request("x" * 4000), conversation="c")
    assert refused.status == 503 and "make room" in refused.error()["message"]
    assert len(api.provider.requests) == 2 and history.read() == before

    limit_file_size(None)
    exchange = api.post(protocol.request("x" * 4000), conversation="c")
    assert api.logged_request("c", exchange.turn) == json.loads(exchange.sent)


@pytest.mark.files_only
def test_no_stream_ends_well_whose_answer_does_not_fit(api, history, limit_file_size):
    replies, exchanges = start_side_by_side(api, 3)
    before = history.read()
    limit_file_size(len(before) + 100)
    for reply, exchange in zip(replies, exchanges):
        reply.finish()
        assert exchange.error() and not exchange.so_far().ended
    assert history.read() == before

    limit_file_size(None)
    assert_goes_on(api, history, turn=6)


def test_the_quota_counts_relayed_turns(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"history.max_mib": 1}).start()
    api.ask("a" * 600_000, conversation="c")
    refused = api.post(protocol.request("b" * 600_000), conversation="c")
    assert "raise history.max_mib" in refused.error()["message"]
    api.controller.log.expect(r"error .*would pass the limit of 1 MiB")
    assert_goes_on(api, api.history("c"), turn=2)


# ---- The log worker dies ----


def test_answers_that_wait_for_a_killed_log_worker_are_stored_once(api):
    replies, exchanges = start_side_by_side(api, 8)
    os.kill(api.controller.worker_pid("log"), signal.SIGSTOP)
    for reply, exchange in zip(replies, exchanges):
        reply.finish(".")
        exchange.read_until('"."')
    api.controller.kill_worker("log")

    texts = [exchange.answer().text for exchange in exchanges]
    history = api.history("c")
    assert sorted(history.texts()) == texts == [f"answer-{i}." for i in range(8)]
    assert_goes_on(api, history, turn=9)


def test_the_process_log_has_the_newest_hash(api, history):
    newest = line_hash(history.lines()[-1])
    assert api.controller.database or api.verify("c").split()[-1] == newest
    api.controller.log.wait(rf"c\.ndjson: line 4 has hash {newest}")


# ---- Finding the conversation of an answer ----


def kill_the_log_worker(api):
    api.controller.kill_worker("log")


def crash(api):
    api.controller.crash()
    api.start()


def delete_the_file(api):
    answers_file(api).unlink()


def delete_the_file_and_restart(api):
    api.controller.quit()
    delete_the_file(api)
    api.start()


def garble_the_file(api):
    answers_file(api).write_bytes(answers_file(api).read_bytes()[:-20] + bytes(100))


@every_protocol
@pytest.mark.parametrize("mishap", [
    kill_the_log_worker, crash,
    *(pytest.param(each, marks=pytest.mark.files_only)
      for each in (delete_the_file, delete_the_file_and_restart, garble_the_file)),
])
def test_an_answer_still_leads_to_its_conversation(api, protocol, mishap):
    firsts = []
    for text in ("Red", "Green"):
        api.provider.reply(text)
        firsts.append(api.post(protocol.request("Name a colour")))
    assert api.controller.database or becomes_true(answers_file(api).exists)
    mishap(api)
    for first in firsts:
        second = api.post(protocol.request("Name a colour", *first.answer().messages, "Why?"))
        assert (second.conversation, second.turn) == (first.conversation, 2)
    assert len(api.conversations()) == 2


def test_a_lookup_is_sent_again_to_the_next_log_worker(api, protocol):
    first = api.post(protocol.request("Hi"))
    os.kill(api.controller.worker_pid("log"), signal.SIGSTOP)
    second = api.send(protocol.request("Hi", *first.answer().messages, "More"))
    assert api.get("/v1/models").status == 200  # So the server has read the request before it.
    api.controller.kill_worker("log")
    assert (second.conversation, second.turn) == (first.conversation, 2)


@pytest.mark.files_only
def test_only_the_http_api_makes_the_file(controller, agent):
    assert agent.ask("Hi") == "OK"
    controller.quit()
    assert not list(controller.history().path.parent.glob("answers*"))
