"""The runtime's loop, against the real daemon."""

import contextlib
import json
import os
import signal

import pytest

from fakes.images import png
from fakes.script import Finish, HttpError, Thinking, ToolCall
from harness import tiny_llm
from harness.process import run
from harness.real_runtime import CONNECTED, PROMPT, Gate, bash, logged_results, run_calls, say
from harness.waiting import becomes_true

TOO_LONG = HttpError(400, "prompt is too long: 250000 tokens > 200000 maximum")
BAD_SIGNATURE = HttpError(400, "messages.1.content.0: Invalid `signature` in `thinking` block")


@pytest.fixture
def real(sandbox, daemon):
    return sandbox.real_runtime(daemon)


def crash(daemon, real):
    """Returns once the runtime has noticed."""
    mark = real.log.mark()
    for pid in [daemon.master.pid, *daemon.master.family()]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    daemon.master.wait()
    real.log.wait("waiting for the daemon", mark)


def test_a_real_model_runs_a_tool_and_its_answer_reaches_send(sandbox):
    with tiny_llm.serving(context_tokens=16384) as address:
        (sandbox.dir / "tiny").write_text("#!/bin/sh\necho it ran | tee $0.out\n")
        (sandbox.dir / "tiny").chmod(0o700)
        daemon = sandbox.daemon(env={"PATH": f"{sandbox.dir}:{os.environ['PATH']}"})
        tiny_llm.point_at(daemon.credentials(), address, "openai")
        sandbox.real_runtime(daemon.start(), tools="bash")
        done = daemon.run("send", "List", "the files")
    assert (done.returncode, done.stdout) == (0, tiny_llm.GREETING + "\n\n")
    assert (sandbox.dir / "tiny.out").read_text() == "it ran\n"
    logged = [json.loads(line) for line in daemon.run("logs").stdout.splitlines()]
    assert [each["tool_calls"][0]["input"]["command"] for each in logged if "tool_calls" in each] \
        == ["tiny"]
    assert daemon.history().texts() == [
        "List the files", "", "it ran\nexit code: 0", tiny_llm.GREETING
    ]


def test_a_runtime_that_starts_first_waits_and_then_serves_three_senders_in_order(
    sandbox, provider
):
    daemon = sandbox.daemon(provider)
    sandbox.real_runtime(daemon).log.wait("waiting for the daemon: cannot connect to .*sock")
    daemon.start().log.wait(CONNECTED)
    first = provider.hold("Let me see.")
    provider.reply("A")
    provider.reply("B")
    provider.reply("C")
    senders = [daemon.sender() for _ in range(3)]
    assert [each.send(text) for each, text in zip(senders, "abc")] == [
        "delivered", "queued", "queued"
    ]
    first.finish(bash("true"))
    senders[1].wait_delivered()
    senders[2].wait_delivered()
    assert [each.answer() for each in senders] == ["Let me see.\nA\n", "B\n", "C\n"]
    assert daemon.history().texts() == ["a", "Let me see.", "exit code: 0", "A", "b", "B", "c", "C"]
    assert len({each["request_id"] for each in daemon.history().events("turn")}) == 4
    assert len(daemon.history().events("system")) == len(daemon.history().events("tools")) == 1


def test_the_largest_image_and_the_largest_prompt_share_a_turn(sandbox):
    daemon = sandbox.daemon().start()
    sandbox.real_runtime(daemon, prompts={"agent/a.md": "x" * 900 * 1024})
    sender = daemon.sender()
    sender.send("Look", ("image/png", png(3395, 3395)))
    assert sender.answer() == "Look\n"
    (message,) = [each for each in daemon.history().records() if each.get("role") == "user"]
    assert len(message["content"][1]["data"]) > 14.6 * 2**20


def test_the_calls_after_the_last_round_get_errors(sandbox, daemon, provider):
    real = sandbox.real_runtime(daemon, "--max-iterations", "2")
    for number in range(3):
        provider.reply(bash(f"echo {number} | tee -a {sandbox.dir}/runs"))
    assert "stopped before the model wrote" in daemon.sent("Go").reply().error["message"]
    assert (sandbox.dir / "runs").read_text() == "0\n1\n" and len(provider.requests) == 3
    assert logged_results(daemon)[2:] == [
        ("Not run: the limit on rounds of tool calls was reached.", True)
    ]
    real.log.wait("warn runtime: stopping the model after 2 rounds")
    assert run_calls(daemon, provider, bash("true")) == [("exit code: 0", False)]


def test_send_fails_at_the_last_round_though_the_model_wrote_text(sandbox, daemon, provider):
    sandbox.real_runtime(daemon, "--max-iterations", "1")
    for _ in range(2):
        provider.reply("Working.", bash("true"))
    done = daemon.run("send", "Go")
    assert (done.returncode, done.stdout.split()) == (1, ["Working."] * 2)
    assert "before the task was done" in done.stderr and "--max-iterations" in done.stderr


def test_a_call_that_the_token_limit_cut_off_is_not_run(sandbox, daemon, provider, real):
    provider.reply("Well", bash(f"touch {sandbox.dir}/ran"), Finish("max_tokens"))
    assert say(daemon) == "Well\n"
    assert say(daemon) == "OK\n"
    assert not (sandbox.dir / "ran").exists() and logged_results(daemon) == []


@pytest.mark.parametrize("fault", [TOO_LONG, BAD_SIGNATURE], ids=["too_long", "thinking"])
def test_a_fault_that_the_daemon_mends_never_reaches_the_sender(daemon, provider, real, fault):
    for number in range(3):
        provider.reply(Thinking("Hmm"), "Yes")
        say(daemon, f"Question {number}" + " why" * 500)
    provider.reply(fault)
    assert say(daemon, "Last") == "OK\n"
    assert len(provider.requests) == 5 and daemon.history().texts()[6:] == ["Last", "OK"]


@pytest.mark.parametrize("status", [400, 429, 503])
def test_another_fault_reaches_the_sender_and_the_runtime_lives_on(daemon, provider, real, status):
    provider.reply(HttpError(status, "No.", headers={"retry-after": "3600"}))
    sender = daemon.sender()
    sender.send("one")
    assert sender.reply().error["code"] == status
    real.log.wait(f"warn runtime: a turn failed with error {status}: .*No")
    assert say(daemon, "two") == "OK\n"
    assert len(provider.requests) == 2
    assert (provider.last.system, len(provider.last.tools)) == (PROMPT, 4)


def test_a_turn_that_is_refused_in_a_tool_loop_ends_only_its_exchange(sandbox, provider):
    daemon = sandbox.daemon(provider, {}).start()
    real = sandbox.real_runtime(daemon)
    gate = Gate(sandbox.dir)
    provider.reply(gate.call)
    sender = daemon.sender()
    sender.send("one")
    gate.runs()
    daemon.reload({"models.0.name": "other"})
    gate.open()
    real.log.wait("warn runtime: a turn failed .*model has gone")
    daemon.reload({"models.0.name": "default"})
    assert "model has gone" in sender.reply().error["message"]
    assert say(daemon, "two") == "OK\n"


def test_a_message_that_comes_during_a_tool_waits_for_it(sandbox, provider):
    daemon = sandbox.daemon(provider, {"inbox.timeout": 0.5}).start()
    real = sandbox.real_runtime(daemon)
    gate = Gate(sandbox.dir)
    provider.reply(gate.call)
    first = daemon.sender()
    first.send("one")
    assert "inbox.timeout" in first.reply().error["message"]
    daemon.reload({"inbox.timeout": 60})
    second = daemon.sender()
    second.send("two")
    real.log.wait("a message waits")
    provider.reply("For one")
    gate.open()
    assert second.answer() == "OK\n"
    assert daemon.history().texts() == ["one", "", "exit code: 0", "For one", "two", "OK"]


def test_both_senders_get_an_error_when_the_runtime_is_killed(sandbox, daemon, provider, real):
    reply = provider.hold("Hel")
    active, queued = daemon.sender(), daemon.sender()
    assert (active.send("one"), queued.send("two")) == ("delivered", "queued")
    assert active.next_delta() == "Hel"
    real.signal(signal.SIGKILL)
    real.wait()
    for sender in active, queued:
        assert sender.reply().error["message"] == "agent disconnected"
    reply.wait_hang_up()
    sandbox.real_runtime(daemon, tools="", prompts={"agent/a.md": "Another."})
    assert say(daemon, "three") == "OK\n"
    assert daemon.history().texts() == ["one", "three", "OK"]
    assert (provider.last.system, provider.last.tools) == ("Another.", [])


def test_the_daemon_is_killed_while_the_runtime_is_idle(daemon, provider, real):
    say(daemon, "one")
    crash(daemon, real)
    daemon.start().log.wait(CONNECTED)
    assert say(daemon, "two") == "OK\n"
    assert provider.last.dialogue == [("user", "one"), ("assistant", "OK"), ("user", "two")]


def test_the_daemon_is_killed_while_an_answer_streams(daemon, provider, real):
    provider.hold("Hel")
    sender = daemon.sender()
    sender.send("one")
    assert sender.next_delta() == "Hel"
    crash(daemon, real)
    again = provider.reply("Hello")
    daemon.start()
    assert again.wait_request().dialogue == [("user", "one")]
    assert say(daemon, "two") == "OK\n"
    assert daemon.history().texts() == ["one", "Hello", "two", "OK"]
    first, second, _ = daemon.history().events("turn")
    assert first["request_id"] == second["request_id"]
    assert "reply_to" not in first and second["reply_to"]  # So it is no new sender's answer.


@pytest.mark.parametrize("ends_while_down", [False, True])
def test_the_daemon_is_killed_during_a_tool(sandbox, daemon, provider, real, ends_while_down):
    gate = Gate(sandbox.dir)
    provider.reply(gate.call)
    daemon.sender().send("one")
    gate.runs()
    crash(daemon, real)
    after = provider.reply("Done")
    if ends_while_down:
        gate.open("out\n")
    daemon.start()
    if not ends_while_down:
        assert "not connected" in daemon.sender().announce("early")["error"]["message"]
        gate.open("out\n")
    assert (after.wait_request().system, len(after.wait_request().tools)) == (PROMPT, 4)
    assert say(daemon, "two") == "OK\n"
    assert daemon.history().texts() == ["one", "", "out\nexit code: 0", "Done", "two", "OK"]
    assert len(gate.runs()) == 1


def test_a_result_outlives_a_daemon_that_is_stopping(sandbox, daemon, provider, real):
    reply = provider.hold("Hel")
    daemon.sender().send("one")
    reply.wait_request()
    daemon.master.signal(signal.SIGTERM)
    assert becomes_true(lambda: not daemon.socket_path.exists())
    reply.finish(ToolCall("list_directory", {"path": str(daemon.dir / "etc")}))
    assert daemon.master.wait() == 0
    after = provider.reply("Done")
    daemon.start()
    assert after.wait_request().dialogue[-1][::2] == ("result", "agent")


@pytest.mark.parametrize("args, reason", [
    (["--max-iterations", "5"], "--tools is required"),
    (["--tools", "bash", "--max-iterations", "0"], "--max-iterations takes a whole number from 1"),
    (["--tools", "bash", "--max-output-chars", "30k"], "--max-output-chars takes a whole number"),
    (["--tools", "bash", "--bash-timeout", "nan"], "--bash-timeout takes a number of seconds"),
])
def test_bad_flags(sandbox, args, reason):
    done = run(*args, env={"TIGHTBEAM_PREFIX": str(sandbox.dir)})
    assert done.returncode == 1 and done.stderr.startswith(f"tightbeam-runtime: {reason}")
