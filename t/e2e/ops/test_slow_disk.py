"""Syncs of different conversations overlap, and nothing is acknowledged before its sync."""

import errno
import os
import re

import pytest

from harness import procfs
from harness.clients import ClientsRig
from harness.http_api import HttpApi
from harness.socket_client import user
from harness.waiting import becomes_true

COUNT = 8
THREADS_MAX = 32
NAMES = [f"c{number}" for number in range(COUNT)]


def is_log(path):
    return re.search(r"/(c\d+|conversation)\.ndjson$", path)


def start_turns(api, protocol, front, names=NAMES):
    """Returns a function for each turn, which waits for its answer."""
    if front == "grpc":
        agent = api.controller.agent(token=api.token)
        return [agent.start("hi", conversation=name).text for name in names]
    return [api.stream(protocol.request("hi"), conversation=name).answer for name in names]


def finish(turns):
    for wait in turns:
        assert wait()


@pytest.fixture
def api(disk, sandbox, protocol):
    api = disk.run(HttpApi(sandbox, protocol).start)
    finish(start_turns(api, protocol, "grpc", ["first"]))
    return api


@pytest.mark.parametrize("front", ["grpc", "http"])
def test_appends_and_loads_of_different_conversations_overlap(disk, api, protocol, front):
    with disk.holding(is_log) as held:
        turns = start_turns(api, protocol, front)
        held.wait(COUNT)
        assert len(api.provider.requests) == 1
        finish(start_turns(api, protocol, front, ["bystander"]))
    finish(turns)

    disk.run(api.restart)
    finish(start_turns(api, protocol, "grpc", ["first"]))
    sizes = [api.history(name).path.stat().st_size for name in NAMES]
    with disk.holding(is_log) as held:
        turns = start_turns(api, protocol, front)
        held.wait(COUNT)
        assert [api.history(name).path.stat().st_size for name in NAMES] == sizes
    finish(turns)
    api.controller.quit()
    done = api.controller.command("verify")
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_directories_of_new_clients_overlap(disk, sandbox):
    rig = disk.run(ClientsRig(sandbox, {name: {} for name in ["first", *NAMES]}).start)
    rig.agent("first").ask("hi")
    with disk.holding(lambda path: re.search(r"/clients/c\d+$", path)) as held:
        turns = [rig.agent(name).start("hi", conversation="x").text for name in NAMES]
        held.wait(COUNT)
    finish(turns)


def test_spending_is_synced_beside_a_log_and_before_the_provider_is_called(disk, sandbox, protocol):
    rig = disk.run(ClientsRig(sandbox, {"ci": {"daily_tokens": 10**7}}).start)
    rig.http("ci").ask("hi")
    with disk.holding(lambda path: is_log(path) or path.endswith("spending.jsonl")) as held:
        exchange = rig.http("ci").stream(protocol.request("hi"), conversation="c0")
        held.wait(2)
        assert {os.path.basename(call.path) for call in held.calls} == {
            "c0.ndjson", "spending.jsonl"}
        assert len(rig.provider.requests) == 1
    assert exchange.answer()


def test_the_threads_are_few_and_confined(disk, api, protocol):
    def filters(place):
        status = procfs.read(place, "status").decode()
        return re.findall(r"(?:Seccomp_filters|NoNewPrivs):.*", status)

    worker = api.controller.worker_pid("log")
    names = [f"c{number}" for number in range(THREADS_MAX + COUNT)]
    with disk.holding(is_log) as held:
        turns = start_turns(api, protocol, "grpc", names)
        held.wait(THREADS_MAX)
        assert becomes_true(lambda: all(api.history(name).path.exists() for name in names))
        threads = os.listdir(f"/proc/{worker}/task")
        assert len(threads) == THREADS_MAX + 1
        assert all(filters(thread) == filters(worker) for thread in threads)
        assert filters(worker) != filters(api.controller.master.pid)
    finish(turns)


def test_a_failed_sync_fails_only_its_own_turn_which_is_not_stored(disk, api, protocol):
    agent = api.controller.agent(token=api.token)
    with disk.holding(is_log) as held:
        turns = {name: agent.start("hi", conversation=name) for name in NAMES}
        held.wait(COUNT)
        next(call for call in held.calls if "c0" in call.path).answer(errno.EIO)
    assert turns.pop("c0").error().message.endswith("since it was not stored")
    api.controller.log.expect("error server: cannot sync .*c0.ndjson: Input/output error")
    finish(turn.text for turn in turns.values())
    assert api.history("c0").texts() == []


def start_one(sandbox, disk, protocol, front):
    """Returns the instance, the history, and a function that starts a turn. That in turn returns
    one that waits for the error's message."""
    if front == "socket":
        daemon = disk.run(sandbox.daemon(sandbox.provider(), {}).start)
        runtime = daemon.runtime()

        def start_on_socket():
            runtime.start_turn(user("only once"))
            return lambda: runtime.reply().error["message"]
        return daemon, daemon.history(), start_on_socket

    api = disk.run(HttpApi(sandbox, protocol).start)

    def start():
        if front == "http":
            exchange = api.stream(protocol.request("only once"), conversation="c0")
            return lambda: str(exchange.finish().error())
        turn = api.controller.agent(token=api.token).start("only once", conversation="c0")
        return lambda: turn.error().message
    return api.controller, api.history("c0"), start


@pytest.mark.parametrize("front", ["grpc", "http", "socket"])
def test_what_a_dead_worker_has_written_is_not_called_unstored(disk, sandbox, protocol, front):
    instance, history, start = start_one(sandbox, disk, protocol, front)
    with disk.holding(is_log) as held:
        wait_for_error = start()
        held.wait(1)
        usual = disk.handle
        disk.handle = lambda call: call.answer(errno.EIO) if is_log(call.path) else usual(call)
        instance.kill_worker("log")
        message = wait_for_error()
    instance.log.expect("error server: cannot sync")
    assert b"only once" in history.path.read_bytes()
    assert "Input/output error" in message and "not stored" not in message
    assert front == "http" or "it may have been stored" in message
