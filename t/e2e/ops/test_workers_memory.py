"""Each worker stays near its part of max_memory_mib, whatever the history or a peer holds."""

import contextlib
import http.client
import json
import re

import pytest

from fakes.images import png
from fakes.mcp import text_result
from fakes.script import ToolCall
from harness import openai_only, procfs
from harness.console import Console
from harness.heavy_load import assert_none_was_killed, start_within
from harness.mcp_rig import Rig
from harness.socket_client import file_incoming

MIB = 2**20
UNDER_450_MIB = {"max_memory_mib": 225}


def line(role, text):
    return json.dumps({"role": role, "content": [{"type": "text", "text": text}]}).encode() + b"\n"


def peak(instance, role):
    return procfs.peak_memory(instance.worker_pid(role))


@openai_only
def test_a_line_too_long_for_the_limit_fails_only_its_conversation(sandbox, provider):
    controller = sandbox.controller(provider, UNDER_450_MIB)
    console = Console(sandbox, controller)
    nuls = line("user", "\0" * 20 * MIB)
    stored = line("user", "before") + nuls + line("assistant", "afterwards")
    controller.history("long").write(stored)
    agent = controller.start().agent()
    controller.log.allow("longer than the limit of 56 MiB|too long to be searched")
    workers = [controller.worker_pid(role) for role in ("log", "query", "server")]

    assert "raise max_memory_mib" in str(agent.start("hi", conversation="long").status().details())
    agent.ask("hi", conversation="other")
    found = controller.command("search", "--json", "afterwards")
    assert "afterwards" in found.stdout, found.stderr
    page = json.dumps(console.query("page", conversation="long"))
    assert "before" in page and "afterwards" in page and "raise max_memory_mib" in page

    assert [controller.worker_pid(role) for role in ("log", "query", "server")] == workers
    assert peak(controller, "log") < 84 * MIB and peak(controller, "query") < 48 * MIB
    assert controller.history("long").path.read_bytes() == stored
    erased = controller.command("erase", "--conversation", "long")
    assert erased.returncode == 0, erased.stderr
    agent.ask("hi", conversation="long")


def test_a_released_log_of_nuls_kills_nothing_in_a_real_cgroup(sandbox):
    controller = sandbox.controller()
    controller.history("long").write(line("user", "\0" * 20 * MIB) + line("assistant", "OK"))
    cgroup = start_within(sandbox, controller, 450)
    controller.log.allow("longer than the limit of 56 MiB")
    agent = controller.agent()
    for turn in [agent.start("hi", conversation="long") for _ in range(3)]:
        assert "raise max_memory_mib" in turn.status().details()
    agent.ask("hi", conversation="other")
    assert_none_was_killed(controller, cgroup)


def test_unread_replies_of_the_console_do_not_pile_up(sandbox):
    controller = sandbox.controller(None, UNDER_450_MIB)
    console = Console(sandbox, controller)
    controller.history().write(line("user", "x" * 15 * MIB))
    controller.start()
    page = json.dumps(console.query("page", conversation="default"))
    ref = re.search(r'"ref": "([^"]+)"', page)[1]
    request = {"conversation": "default", "ref": ref}
    with contextlib.closing(http.client.HTTPConnection(console.address)) as unread:
        unread.request("POST", "/api/query/content", json.dumps(request), {
            "Authorization": f"Bearer {console.token}", "Content-Type": "application/json"})
        response = unread.getresponse()
        assert console.send("POST", "/api/query/content", request).status == 503
        assert console.status() and len(response.read()) > 15 * MIB
    assert console.send("POST", "/api/query/content", request).status == 200


def test_a_text_of_different_words_is_indexed_within_the_limit(sandbox):
    controller = sandbox.controller(None, UNDER_450_MIB)
    controller.history().write(line("user", " ".join(f"w{n}" for n in range(1_500_000))))
    controller.start()
    assert "w12345" in controller.command("search", "--json", "w12345").stdout
    assert peak(controller, "query") < 64 * MIB


def test_many_loads_wait_for_a_server_that_reads_nothing(sandbox):
    controller = sandbox.controller()
    names = [f"c{number}" for number in range(40)]
    for name in names:
        controller.history(name).write((line("user", "x" * MIB) + line("assistant", "y")) * 2)
    agent = controller.start().agent()
    with procfs.stopped(controller.worker_pid("log")):
        turns = [agent.start("hi", conversation=name) for name in names]
        controller.wait_queued(1, names[-1])
    for turn in turns:
        turn.complete()
    assert peak(controller, "log") < 32 * MIB


def test_sent_messages_leave_room_for_their_turns(sandbox):
    daemon = sandbox.daemon(None, {"max_memory_mib": 64}).start()
    runtime, picture = daemon.runtime(), png().ljust(4 * MIB, b"\0")
    assert daemon.sender().send("first") == "delivered"
    for _ in range(2):
        assert daemon.sender().send("Look", ("image/png", picture)) == "queued"
    error = daemon.sender().announce([file_incoming(len(picture))])["error"]
    assert "the inbox is full" in error["message"] and "max_memory_mib" in error["message"]
    assert daemon.sender().send("Words still fit") == "queued"
    assert runtime.human_message()[0]["text"] == "first"


@openai_only
@pytest.mark.parametrize("flavor", ["json", "stream"])
def test_large_mcp_results_arrive_in_turn(sandbox, provider, flavor):
    server, calls = sandbox.mcp(flavor, "read"), 24
    server.read_only.add("read")
    rig = Rig(sandbox, provider, UNDER_450_MIB, a=server).start()
    results = [text_result("Read", _meta={"padding": "x" * mib * MIB}) for mib in (5, 8)]
    server.script("read", *[results[0]] * calls, results[1])
    assert rig.ask(*(ToolCall("read", {}, id=f"t{n}") for n in range(calls))).result
    assert [each.get("is_error", False) for each in rig.logged_results()] == [False] * calls
    assert peak(rig.daemon, "mcp") < 80 * MIB  # The results have 120 MiB.
    text, is_error = rig.call("read")
    assert is_error and "larger than the limit of 7 MiB" in text
