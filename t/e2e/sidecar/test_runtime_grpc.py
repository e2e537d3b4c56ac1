"""The runtime with --controller, against a real controller and LLM Job."""

import queue
import signal
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from fakes import DEADLINE
from fakes.images import png
from fakes.script import HttpError, Thinking
from harness import every_provider
from harness.channels import SUBSCRIBED
from harness.contract import SERVICE, blocks, image, pb, text_of
from harness.history import History
from harness.process import run
from harness.real_runtime import PROMPT, Gate, bash, read_file, write_files
from harness.stand_in_channel import connect, controller_with_channel

TEAM = {"agents/router/a.md": "Pick.", "agents/ann/a.md": "Ann.", "agents/bob/a.md": "Bob."}
AGAIN = "a message that is unfinished has been delivered again"
MESSAGE = pb.InboundMessage(content=blocks("Go"), id="m", conversation="c").SerializeToString()


class Rig:
    def __init__(self, sandbox, provider, changes=None):
        self.sandbox = sandbox
        self.controller = controller_with_channel(sandbox, changes, provider)

    def start(self):
        if not self.controller.start().runs[1:]:
            self.sandbox.job(self.controller).log.wait("llm-job: ready")
        self.chat = connect(self.controller)
        return self

    def runtime(self, *args, prompts=None):
        return self.sandbox.grpc_runtime(self.controller, *args, prompts=prompts)

    def ask(self, text, chat="D1"):
        self.chat.write(text, chat=chat)
        return self.chat.post(chat)

    def history(self, chat="D1"):
        log = self.controller.dir / "log"
        (path,) = [p for p in log.glob(f"conversations/chat-{chat}-*") if "router" not in p.name]
        return History(log, path.stem)


@pytest.fixture
def rig(sandbox, provider):
    return Rig(sandbox, provider).start()


def kill(runtime):
    runtime.signal(signal.SIGTERM)
    assert runtime.wait() == 0


def test_it_waits_for_the_controller_and_runs_a_tool(sandbox, provider):
    rig = Rig(sandbox, provider)
    rig.runtime().log.wait("waiting for the controller: .* is unavailable")
    provider.reply("Let me see.", bash("echo hi"))
    message = rig.start().chat.write("Look", image(png(2, 2)))
    assert [rig.chat.post(), rig.chat.post()] == ["Let me see.", "OK"]
    rig.chat.wait_done(message)
    assert rig.history().texts() == ["Look", "Let me see.", "hi\nexit code: 0", "OK"]
    (asked,) = [each for each in rig.history().records() if each.get("role") == "user"]
    assert [block["type"] for block in asked["content"]] == ["text", "image"]
    first, second = rig.history().events("turn")
    assert [first["request_id"], second["request_id"]] == [f"{first['reply_to']}-{n}" for n in "01"]
    assert (provider.last.system, len(provider.last.tools)) == (PROMPT, 4)


@every_provider
def test_an_image_that_is_read_reaches_the_model(sandbox, provider, rig):
    rig.runtime()
    write_files(sandbox.dir, {"shot": png(3, 2)})
    provider.reply(read_file(sandbox.dir / "shot"))
    assert rig.ask("Look") == "OK"
    assert provider.last.dialogue.count(("image", "image/png", png(3, 2))) == 1


def test_chats_run_side_by_side_and_apart(sandbox, provider, rig):
    rig.runtime()
    gate = Gate(sandbox.dir)
    provider.reply(gate.call)
    rig.chat.write("slow")
    gate.runs()
    assert rig.ask("quick", "D2") == "OK"
    assert provider.last.dialogue == [("user", "quick")]
    provider.reply("Done")
    gate.open()
    assert rig.chat.post() == "Done"


def test_the_33rd_chat_waits_for_a_place(provider, rig):
    runtime = rig.runtime()
    held = [provider.hold(when=f"m{n}") for n in range(32)]
    for n in range(33):
        rig.chat.write(f"m{n}", chat=f"D{n}")
    runtime.log.wait("a message waits, as 32 are being worked on")
    for reply in held:
        reply.finish("Late")
    assert [rig.chat.post(f"D{n}") for n in range(33)] == ["Late"] * 32 + ["OK"]


def test_all_chats_may_share_one_conversation(rig):
    rig.runtime("--one-conversation")
    assert [rig.ask("one"), rig.ask("two", "D2")] == ["OK", "OK"]
    assert rig.controller.history().texts() == ["one", "OK", "two", "OK"]


def test_each_chat_keeps_its_own_agent(provider, rig):
    rig.runtime(prompts=TEAM)
    for chat, picked, system in ("D1", "bob", "Bob."), ("D2", "?", "Ann."), ("D1", "?", "Bob."):
        provider.reply(picked)
        assert (rig.ask("hi", chat), provider.last.system) == ("OK", system)


@pytest.mark.parametrize("prompts", [None, TEAM], ids=["alone", "routed"])
def test_a_successor_pays_posts_and_runs_nothing_twice(sandbox, provider, rig, prompts):
    first = rig.runtime(prompts=prompts)
    gate, count = Gate(sandbox.dir), bash(f"echo ran | tee -a {sandbox.dir}/count")
    if prompts:
        provider.reply("bob")
    provider.reply("One", count)
    provider.reply("Two", gate.call)
    rig.chat.write("Go")
    assert [rig.chat.post(), rig.chat.post()] == ["One", "Two"]
    gate.runs()
    kill(first)
    paid = len(provider.requests)
    after = provider.reply("Three", count)
    rig.runtime(prompts=prompts)
    assert [rig.chat.post(), rig.chat.post()] == ["Three", "OK"]
    assert len(provider.requests) == paid + 2 and len(gate.runs()) == 1
    assert (sandbox.dir / "count").read_text() == "ran\n" * 2
    assert after.wait_request().system == ("Bob." if prompts else PROMPT)
    results = [each[2] for each in after.wait_request().dialogue if each[0] == "result"]
    assert len(results) == 2 and results[0] == "ran\nexit code: 0" and "exit" not in results[1]
    assert rig.history().texts().count("Go") == 1


def test_a_successor_goes_on_from_the_logged_results(sandbox, provider, rig):
    first = rig.runtime()
    provider.reply(bash(f"echo ran | tee -a {sandbox.dir}/count"))
    cut = provider.hold("Hel")
    rig.chat.write("Go")
    cut.wait_request()
    kill(first)
    rig.runtime()
    assert rig.chat.post() == "OK"
    assert provider.last.dialogue == cut.wait_request().dialogue
    assert (sandbox.dir / "count").read_text() == "ran\n"


def test_a_successor_with_a_lower_limit_still_ends_the_exchange(sandbox, provider, rig):
    first = rig.runtime()
    gate = Gate(sandbox.dir)
    for call in bash("true"), bash("true"), gate.call:
        provider.reply(call)
    message = rig.chat.write("Go")
    gate.runs()
    kill(first)
    rig.chat.wait_done(message)
    rig.runtime("--max-iterations", "1")
    rig.chat.wait_done(message)
    assert len(provider.requests) == 3 and rig.history().events("turn")[-1]["finish"]
    assert "stopped before the model wrote an answer" in rig.chat.post("D1")
    assert rig.ask("Next") == "OK"


def test_a_chat_hears_of_the_last_round_though_the_model_wrote_text(provider, rig):
    rig.runtime("--max-iterations", "1")
    for _ in range(2):
        provider.reply("Working.", bash("true"))
    assert [rig.ask("Go"), rig.chat.post("D1")] == ["Working."] * 2
    assert "stopped before the task was done" in rig.chat.post("D1")


def test_a_redelivery_during_a_tool_starts_nothing(sandbox, provider):
    rig = Rig(sandbox, provider, {"inbox.timeout": 0.7}).start()
    runtime = rig.runtime()
    gate = Gate(sandbox.dir)
    provider.reply(gate.call)
    message = rig.chat.write("Go")
    runtime.log.wait(AGAIN)
    rig.chat.wait_done(message)
    gate.open("out\n")
    assert rig.chat.post() == "OK"
    rig.chat.wait_done(message)
    assert rig.history().texts() == ["Go", "", "out\nexit code: 0", "OK"] and len(gate.runs()) == 1


@pytest.mark.parametrize("ends_while_down", [False, True])
def test_a_tool_outlives_the_controllers_restart(sandbox, provider, rig, ends_while_down):
    runtime = rig.runtime()
    gate = Gate(sandbox.dir)
    provider.reply(gate.call)
    rig.chat.write("Go")
    gate.runs()
    rig.controller.quit()
    runtime.log.wait("waiting for the controller")
    if ends_while_down:
        gate.open("out\n")
    rig.start()
    if not ends_while_down:
        runtime.log.wait(AGAIN)
        gate.open("out\n")
    assert rig.chat.post() == "OK"
    provider.reply("Second")
    assert rig.ask("Next") == "Second"
    assert rig.history().texts() == ["Go", "", "out\nexit code: 0", "OK", "Next", "Second"]
    assert len(gate.runs()) == 1


def test_a_mended_fault_is_retried_under_the_same_id_and_another_is_told(provider, rig):
    rig.runtime()
    provider.reply(Thinking("Hmm"), "Yes")
    assert rig.ask("one") == "Yes"
    provider.reply(HttpError(400, "messages.1.content.0: Invalid `signature` in `thinking` block"))
    provider.reply(bash("echo hi"))
    assert rig.ask("two") == "OK"
    assert rig.history().texts()[2:] == ["two", "", "hi\nexit code: 0", "OK"]
    _, failed, retried, _ = rig.history().events("turn")
    assert failed["request_id"] == retried["request_id"]
    provider.reply(HttpError(429, "No.", headers={"retry-after": "3600"}))
    assert "error 429" in rig.ask("three")
    assert rig.ask("four") == "OK"


class Script:
    """A controller's part, for orders of events that a real one produces only in a race."""

    def __init__(self, address):
        self._inbox, self._turns, self._endings = (queue.SimpleQueue() for _ in range(3))
        self._inbox.put(MESSAGE)
        self._server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler(
            SERVICE, {
                "Subscribe": grpc.unary_stream_rpc_method_handler(
                    lambda *_: iter(self._inbox.get, None)
                ),
                "Turn": grpc.unary_stream_rpc_method_handler(self._turn, pb.TurnRequest.FromString),
            },
        )])
        self._server.add_insecure_port(address)
        self._server.start()

    def _turn(self, request, context):
        self._turns.put(request)
        ending = self._endings.get() or context.abort(grpc.StatusCode.UNAVAILABLE, "Not now.")
        yield pb.TurnEvent(complete=ending).SerializeToString()

    def redeliver(self):
        self._inbox.put(MESSAGE)

    def expect(self, step):
        """The texts of the next turn, which must be of this step."""
        request = self._turns.get(timeout=DEADLINE)
        assert (request.request_id, request.reply_to) == (f"m-{step}", "m")
        return [text_of(message) for message in request.messages]

    def refuse(self):
        self._endings.put(None)

    def answer(self, replayed, calls=True):
        call = {"id": "c", "name": "bash", "input_json": '{"command": "true"}'}
        self._endings.put(pb.TurnComplete(
            stop_reason=pb.TOOL_USE if calls else pb.END_TURN, tool_calls=[call] * calls,
            replayed=replayed,
        ))

    def close(self):
        self._inbox.put(None)
        self.refuse()
        self._server.stop(None).wait()


@pytest.fixture
def scripted(sandbox):
    unstarted = sandbox.controller(changes={"grpc.listen": "unix:script.sock"})
    script = Script(unstarted.address)
    yield script, sandbox.grpc_runtime(unstarted)
    script.close()


def test_a_turn_that_a_redelivery_overtakes_is_sent_again(scripted):
    script, runtime = scripted
    for step, texts in enumerate([["Go"], ["exit code: 0"]]):
        assert script.expect(step) == texts
        script.redeliver()
        runtime.log.wait(AGAIN, count=step + 1)
        script.answer(replayed=False, calls=step == 0)
        assert script.expect(step) == texts
        script.answer(replayed=True, calls=step == 0)


def test_a_replays_calls_run_only_if_no_other_process_can_have_had_them(scripted):
    script, _ = scripted
    script.expect(0)
    script.refuse()
    script.expect(0)
    script.answer(replayed=True)  # A predecessor's, if the first sending never arrived.
    assert script.expect(1) == []
    script.answer(replayed=False)
    script.expect(2)
    script.refuse()
    script.expect(2)
    script.answer(replayed=True)  # Its own, since no predecessor got past step 1.
    assert script.expect(3) == ["exit code: 0"]
    script.answer(replayed=True)  # Another runtime has taken the message over.
    assert script.expect(4) == []


def test_the_token_and_tls(sandbox, authority):
    write_files(sandbox.dir, {"right": "right-token\n", "wrong": "wrong-token\n"})
    controller = sandbox.controller(changes={
        "grpc.token_file": sandbox.dir / "right",
        "grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key,
    }).start()
    trust = "--ca-file", str(authority.ca)
    sandbox.grpc_runtime(controller, *trust, "--token-file", f"{sandbox.dir}/right")
    for token in ("--token-file", sandbox.dir / "wrong"), ():
        done = run("--tools", "", "--controller", controller.address, *trust, *token,
                   env={"TIGHTBEAM_PREFIX": str(controller.dir)})
        assert done.returncode == 1 and "wrong-token" not in done.stderr
        (line,) = done.stderr.splitlines()
        assert line.startswith("tightbeam-runtime: UNAUTHENTICATED") and "--token-file" in line
    assert len(controller.log.find(SUBSCRIBED)) == 1


@pytest.mark.parametrize("args, reason", [
    (["--tls"], "need --controller"),
    (["--one-conversation"], "need --controller"),
    (["--controller", "nowhere"], "write HOST:PORT or unix:PATH"),
    (["--controller", "unix:{}/none", "--token-file", "/dev/null"], "holds no token"),
])
def test_bad_flags(sandbox, args, reason):
    write_files(sandbox.dir, {"etc/agent/a.md": PROMPT})
    args = [each.format(sandbox.dir) for each in args]
    done = run("--tools", "", *args, env={"TIGHTBEAM_PREFIX": str(sandbox.dir)})
    assert done.returncode == 1 and done.stderr.startswith("tightbeam-runtime: ")
    assert reason in done.stderr
