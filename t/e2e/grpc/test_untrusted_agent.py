"""An agent cannot act as a Job or leave the history directory, and its text stays text."""

import re

from grpc import StatusCode

from fakes.script import HttpError, ToolCall
from harness.contract import blocks, pb, result, text_of, tool
from harness.figures import get, with_metrics
from harness.process import run
from harness.stand_in_channel import StandInChannel, connect, controller_with_channel

MARKED = "x\x1b]0;title\x07\x9b\r\nforged 1"


def test_the_jobs_calls_give_an_agent_nothing_at_any_step_of_a_turn(sandbox):
    controller = controller_with_channel(sandbox).start()
    agent, job, chat = controller.agent(), controller.stand_in_job(), connect(controller)
    turn = agent.start("old")
    old_id = job.answer("Answer").turn_id
    turn.complete()

    def try_everything():
        for job_id in ("", "0" * 32, old_id):
            for capacity in (0, 8):
                intruder = controller.stand_in_job(job_id=job_id, capacity=capacity)
                assert intruder.ask_for_turn().code() == StatusCode.PERMISSION_DENIED
            stream = StandInChannel(agent)
            stream.offer(job_id=job_id)
            assert stream.status().code() == StatusCode.PERMISSION_DENIED
        for turn_id in (None, "", "0" * 32, old_id):
            assert intruder.claim(turn_id).complete("forged") == StatusCode.FAILED_PRECONDITION
        for name in ("../x", "/x", "..", "a/b", "a\0/../x", "default.router"):
            assert agent.start("hi", conversation=name).status().code() == (
                StatusCode.INVALID_ARGUMENT
            )

    turn = agent.start("new")
    controller.wait_queued(2)
    try_everything()
    turn_id = job.get_turn().turn_id
    try_everything()
    stream = job.claim(turn_id)
    stream.delta("Hel")
    assert turn.next_delta() == "Hel"
    try_everything()
    assert stream.complete("Hel") == StatusCode.OK and turn.text() == "Hel"
    chat.write("The channel's own stream is still open.")
    assert controller.history().texts() == ["old", "Answer", "new", "Hel"]
    logs = [path for path in sandbox.dir.rglob("*.ndjson") if path.name != "checkpoints.ndjson"]
    assert [path.name for path in logs if "inbox" not in path.name] == [
        "conversation.ndjson"
    ]


def assert_text(shown):
    assert not re.search("[\x1b\x07\x9b]|^forged", shown, re.MULTILINE), shown


def test_names_and_errors_stay_text(sandbox, provider):
    controller = with_metrics(sandbox, provider).start()
    agent = controller.agent()
    provider.reply(MARKED, ToolCall("bash", {"a": MARKED}, id="t1"))
    labels = {"agent": MARKED, "request_id": MARKED, "reply_to": MARKED, "system": MARKED}
    agent.start(MARKED, tools=[tool(), tool(MARKED)], **labels).complete()
    call = pb.Message(role="assistant", tool_calls=[{"id": MARKED, "name": MARKED}])
    provider.reply(HttpError(401, MARKED))
    agent.start(result("t1", MARKED), call, result(MARKED, MARKED)).error()
    agent.start("hi", model=MARKED).status()

    logs = run("logs", controller.history().path).stdout
    assert logs.count("title") >= 12 and "title" in controller.log.text
    chat = ("chat", "--controller", controller.address)
    provider.reply(HttpError(401, MARKED))
    errors = [run(*chat, "hi").stderr, run(*chat, "--model", MARKED, "hi").stderr]
    assert all("title" in error for error in errors)
    page = get(controller, "/metrics")[1]
    assert "title" not in page
    for shown in (logs, *errors, controller.log.text, controller.command("status").stdout):
        assert_text(shown)


def test_a_chats_names_and_errors_stay_text(sandbox):
    controller = controller_with_channel(sandbox, {"metrics.listen": sandbox.free_address()})
    chat = connect(controller.start())
    chat.send(status={"online": False, "error": MARKED})
    chat.send(user_message={
        "content": blocks(MARKED), "sender": MARKED, "chat": MARKED, "message_id": MARKED,
    })
    chat.take("ack")
    agent = controller.agent()
    message = next(agent.method("Subscribe")(pb.SubscribeRequest(), timeout=agent.deadline))
    turn = agent.start(text_of(message), reply_to=message.id)
    controller.stand_in_job().answer(MARKED)
    turn.complete()
    chat.send(sent={"id": chat.take("send_message").id, "error": MARKED})
    chat.write("Once this is acknowledged, the rest has been dealt with.")
    controller.log.expect("error .*title")
    status = controller.command("status").stdout + controller.command("status", "--json").stdout
    assert "title" in controller.log.text
    assert "title" not in get(controller, "/metrics")[1]
    for shown in (status, controller.log.text, run("logs", controller.history().path).stdout):
        assert_text(shown)


def test_a_providers_error_stays_text_in_send(daemon, runtime, provider):
    provider.reply(HttpError(400, MARKED))
    with daemon.spawn("send", "hi") as send:
        runtime.answer()
        shown = send.communicate()[1]
    assert "title" in shown
    assert_text(shown + daemon.log.text)


def test_a_failure_to_start_stays_text(tmp_path):
    prompts = tmp_path / "etc/agent"
    prompts.mkdir(parents=True)
    (prompts / f"{MARKED}.md").write_bytes(b"\xff")
    for done in (
        run("--tools", "bash", env={"TIGHTBEAM_PREFIX": str(tmp_path)}),
        run("-c", tmp_path / MARKED), run("-s", "reload", "-c", tmp_path / MARKED), run(MARKED),
    ):
        assert done.returncode != 0 and "title" in done.stderr
        assert_text(done.stderr)
