"""The daemon's start, its end, the deaths of its processes, and what it exposes."""

import re
import signal
import stat
from pathlib import Path

import pytest

from fakes.script import ToolCall
from harness import procfs
from harness.key_search import holders
from harness.socket_client import tool, tool_result, user

STOPPING = "the daemon is stopping"


def in_mid_answer(daemon, runtime, provider):
    """Returns the provider's reply and the sender, both after the first delta."""
    reply, sender = provider.hold("Hel"), daemon.sent("Hi")
    runtime.start_turn(user(runtime.human_message()), request_id="r1")
    assert runtime.next_delta() == sender.next_delta() == "Hel"
    return reply, sender


def test_the_socket_is_private_and_the_only_listener(daemon, runtime):
    daemon.exchange(runtime)
    assert stat.S_IMODE(daemon.socket_path.stat().st_mode) == 0o600
    assert list(daemon.socket_path.parent.iterdir()) == [daemon.socket_path]
    held = set()
    for pid in daemon.master.family():
        procfs.require_access(pid)
        held |= set(re.findall(r"socket:\[(\d+)\]", " ".join(procfs.descriptors(pid))))

    def rows(table):
        path = Path("/proc/net", table)
        return [line.split() for line in path.read_text().splitlines()[1:]] if path.exists() else []

    unix = [row[7] for row in rows("unix") if row[6] in held and row[3] == "00010000"]
    assert len(unix) == 1 and unix[0].startswith(str(daemon.socket_path.parent))
    assert [row for row in rows("tcp") + rows("tcp6") if row[9] in held and row[3] == "0A"] == []


def test_the_key_is_in_the_job_only(daemon, runtime, provider):
    reply, _ = in_mid_answer(daemon, runtime, provider)
    assert holders(daemon, provider.api_key) == ["memory of tightbeam: llm job default"]
    reply.finish()


@pytest.mark.parametrize("size", [2, 2_000_000])
def test_sigterm_lets_the_open_turn_end(daemon, runtime, provider, size):
    reply, active = in_mid_answer(daemon, runtime, provider)
    queued, late = daemon.sent("Queued", "queued"), daemon.sender()
    assert late.announce([])["error"]["code"] == -32602
    daemon.master.signal(signal.SIGTERM)
    assert queued.reply().error == {"message": STOPPING}
    assert late.announce("Late")["error"] == {"code": -32000, "message": STOPPING}
    assert not daemon.socket_path.exists()

    reply.finish("o" * size)
    assert runtime.reply().result["content"][0]["text"] == "Hel" + "o" * size
    assert active.answer() == "o" * size + "\n"
    assert daemon.master.wait() == 0


def test_a_client_that_does_not_read_cannot_keep_the_daemon_up(daemon, runtime, provider):
    provider.reply("x" * 2_000_000)
    daemon.sent("Hi")
    runtime.answer()
    daemon.quit()


def test_a_tool_loop_goes_on_after_a_stop(daemon, runtime, provider):
    provider.reply(ToolCall("bash", {}, id="t1"))
    sender = daemon.sent("Hi")
    runtime.answer(system="Be brief", tools=[tool("bash")])
    daemon.quit()
    assert sender.reply().error == {"message": STOPPING}
    assert runtime.read_to_end() == []
    assert daemon.start().runtime().turn(tool_result("t1", "done")).text == "OK"
    assert (provider.last.system, len(provider.last.tools)) == ("Be brief", 1)


@pytest.mark.parametrize("victim", ["master", "server"])
def test_the_conversation_survives_a_kill(daemon, runtime, provider, victim):
    daemon.exchange(runtime, "Before")
    _, sender = in_mid_answer(daemon, runtime, provider)
    if victim == "master":
        daemon.master.signal(signal.SIGKILL)
        assert daemon.master.wait() == -signal.SIGKILL
        daemon.start()
    else:
        daemon.kill_worker("server")
    assert runtime.read_to_end() == sender.read_to_end() == []

    runtime = daemon.runtime()
    assert runtime.turn(user("Hi"), request_id="r1").text == "OK"
    assert daemon.exchange(runtime, "After") == "OK\n"
    assert [words for _, words in provider.last.dialogue] == ["Before", "OK", "Hi", "OK", "After"]
    assert daemon.history().chain_breaks() == []


def test_a_killed_job_fails_its_turn_only(daemon, runtime, provider):
    _, sender = in_mid_answer(daemon, runtime, provider)
    daemon.kill(daemon.job_pids()[0])
    assert runtime.reply().error["code"] == sender.reply().error["code"] == 502
    assert daemon.exchange(runtime) == "OK\n"


def test_a_killed_log_worker_costs_no_connection(daemon, runtime):
    daemon.exchange(runtime, "Before")
    daemon.kill_worker("log")
    assert daemon.exchange(runtime, "After") == "OK\n"
    assert daemon.history().texts() == ["Before", "OK", "After", "OK"]


def test_a_damaged_log_is_reported_and_left_alone(sandbox):
    daemon = sandbox.daemon()
    data = b'not JSON\n{"ts":"","role":"user","content":[{"type":"text","text":"a"}]}\n'
    daemon.history().write(data)
    daemon.start().log.allow("conversation.ndjson")
    error = daemon.runtime().turn(user("Hi")).error
    assert error["code"] == -32603 and "repair" in error["message"]
    assert daemon.history().path.read_bytes() == data


def test_a_second_daemon_leaves_the_first_its_socket(daemon, runtime):
    done = daemon.run("start")
    assert done.returncode == 1 and "another instance is running" in done.stderr
    assert daemon.exchange(runtime) == "OK\n"


def test_a_reload_keeps_the_connections(sandbox, provider):
    daemon = sandbox.daemon(provider, {}).start()
    runtime = daemon.runtime()
    reply, sender = in_mid_answer(daemon, runtime, provider)
    daemon.reload({"inbox.timeout": 60})
    reply.finish("lo")
    assert sender.answer() == "lo\n"
