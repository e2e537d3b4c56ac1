"""A log that was cut, damaged, or cannot be written."""

import resource

import grpc
import pytest

from harness import procfs


@pytest.fixture
def history(controller, agent):
    """Two finished turns, of 3 and 4 lines, in the log of a controller that has quit."""
    agent.ask("one")
    agent.ask("two", "three")
    controller.quit()
    return controller.history()


def keep_lines(history, count, tail=b""):
    history.write(b"".join(line + b"\n" for line in history.lines()[:count]) + tail)


def texts_sent(provider):
    return [text for _, text in provider.last.dialogue]


@pytest.mark.parametrize("torn", [b'{"ts":"2026-01-02T03:04:05.678Z","role":"ass', bytes(4096)],
                         ids=["half a line", "zeros"])
def test_a_torn_last_line_is_set_aside(controller, provider, history, torn):
    keep_lines(history, 6, torn)
    assert controller.start().agent().ask() == "OK"
    assert texts_sent(provider) == ["one", "OK", "two", "three"]
    assert torn in history.beside(".torn")
    assert history.chain_breaks() == []
    controller.log.wait(r"warn .*\.torn")


def test_an_append_that_lost_its_first_block_is_set_aside_whole(controller, provider, history):
    turn, *messages = history.lines()[3:6]
    torn = bytes(40) + b"".join(line + b"\n" for line in (turn[40:], *messages))
    keep_lines(history, 3, torn)
    assert controller.start().agent().ask("next") == "OK"
    assert texts_sent(provider) == ["one", "OK", "next"]
    assert history.beside(".torn") == torn
    assert history.chain_breaks() == []
    controller.log.wait(r"warn .*ndjson:4: .*\.torn")


def test_a_turn_with_fewer_messages_than_it_states_is_ignored(controller, provider, history):
    keep_lines(history, 5)
    controller.start().agent().ask("next")
    assert texts_sent(provider) == ["one", "OK", "next"]
    controller.restart().ask("last")
    assert texts_sent(provider) == ["one", "OK", "next", "OK", "last"]


def test_a_turn_with_no_ending_loads_as_failed(controller, provider, history):
    keep_lines(history, 6)
    controller.start().agent().ask("two", "three")
    assert texts_sent(provider) == ["one", "OK", "two", "three"]


DAMAGE = {
    "not JSON": lambda lines: lines[:1] + [b"garbage"] + lines[2:],
    "not a record": lambda lines: lines[:1] + [b'{"role":7}'] + lines[2:],
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_stops_that_conversation_alone(controller, provider, history, damage):
    sound = history.read()
    damaged = b"\n".join(damage(history.lines())) + b"\n"
    history.write(damaged)
    agent = controller.start().agent()

    status = agent.start("hi").status()
    assert status.code() == grpc.StatusCode.DATA_LOSS
    assert "conversation.ndjson:2: " in status.details() and "; " in status.details()
    controller.log.expect(r"error .*conversation\.ndjson:2: ")
    assert history.read() == damaged
    assert agent.ask("hi", conversation="other") == "OK"

    history.write(sound)
    assert agent.ask("mended") == "OK"


@pytest.fixture
def limit_file_size(controller):
    """A limit on the log worker stands in for a full disk; None lifts it."""
    pid = controller.worker_pid("log")
    procfs.require_access(pid)
    controller.log.allow(r"error .*conversation\.ndjson")
    unlimited = resource.RLIM_INFINITY
    return lambda size: resource.prlimit(pid, resource.RLIMIT_FSIZE, (size or unlimited, unlimited))


@pytest.mark.files_only
@pytest.mark.parametrize("overflows", ["question", "answer"])
def test_a_full_disk_fails_turns_until_there_is_room(
    controller, agent, provider, limit_file_size, overflows
):
    agent.ask("one")
    history = controller.history()
    limit_file_size(history.path.stat().st_size + 2000)
    if overflows == "answer":
        provider.reply("x" * 4000)
    assert agent.start("two" if overflows == "answer" else "x" * 4000).error().code == 507

    limit_file_size(None)
    assert agent.ask("three") == "OK"
    assert "x" * 4000 not in texts_sent(provider) + history.texts()
    assert history.chain_breaks() == []
