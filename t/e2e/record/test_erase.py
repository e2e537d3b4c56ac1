"""`tightbeam erase` leaves no byte of a conversation, and nothing brings it back."""

import fcntl
import json
import shutil
from pathlib import Path

import grpc
import pytest

from fakes.script import ToolCall
from harness import ROOT, procfs
from harness.archives import export, members
from harness.channels import inbox, wait_settled
from harness.clients import ClientsRig
from harness.contract import pb, result, text_of, tool
from harness.erasure import (
    ANSWER, OTHERS, SECRET, assert_verifies, erase, files_with, history_dir, update_index,
    write_old_log,
)
from harness.http_api import protocols
from harness.real_runtime import Gate, say
from harness.spending import not_near_midnight, total
from harness.stand_in_channel import connect, controller_with_channel
from harness.waiting import becomes_true

ERASED = "the operator has erased this conversation"
running_and_stopped = pytest.mark.parametrize("stops", [False, True], ids=["running", "stopped"])


def refusal(instance, *args):
    done = instance.command("erase", *args)
    assert done.returncode != 0 and done.stdout == ""
    return done.stderr


def leave_remains(controller, name):
    if controller.database:
        paths = [path for path in members(export(controller)) if name in path or "/" not in path]
        logs = [path for path in paths if path.endswith(".ndjson") and "checkpoints" not in path]
    else:
        logs = [path for path in files_with(controller, ANSWER) if path.endswith(".ndjson")]
    assert len(logs) == 2
    for log in logs:
        for suffix in ".torn", ".damaged":
            set_aside(controller, log + suffix, SECRET.encode())
        for suffix in [] if controller.database else [".new", ".importing"]:
            set_aside(controller, log + suffix, SECRET.encode())


def set_aside(controller, path, data):
    if controller.database:
        controller.database.query("INSERT INTO files VALUES (%s, 0, %s)", path, data)
    else:
        (history_dir(controller) / path).write_bytes(data)


@running_and_stopped
@pytest.mark.parametrize("name", ["default", "work"])
def test_no_byte_is_left_and_the_name_is_free(controller, agent, provider, name, stops):
    provider.reply(ANSWER)
    agent.ask(SECRET, conversation=name, request_id="r1")
    provider.reply(ANSWER)
    agent.ask(SECRET, conversation=name, agent="router")
    agent.ask(OTHERS, conversation="other")
    leave_remains(controller, name)
    assert name in controller.command("search", "Zebrafinch").stdout
    assert any(each.startswith("index") for each in files_with(controller, SECRET))
    spent = total(controller)
    if stops:
        controller.quit()

    assert erase(controller, name) == {
        "client": "default", "conversation": name, "forks": [], "forks_complete": True}
    assert files_with(controller, SECRET, ANSWER) == set()
    assert total(controller) == spent
    assert_verifies(controller)
    assert "other" in controller.command("search", "Pelican").stdout
    erase(controller, name)

    agent = controller.start().agent() if stops else agent
    assert agent.ask("Again", conversation=name, request_id="r1") == "OK"
    assert provider.last.dialogue == [("user", "Again")]
    agent.ask("More", conversation="other")
    assert provider.last.dialogue[0] == ("user", OTHERS)
    controller.restart().ask("Third", conversation=name)
    assert provider.last.dialogue[0] == ("user", "Again")
    assert_verifies(controller)


@not_near_midnight
def test_open_and_queued_turns_end_and_are_charged(sandbox):
    prices = [{"match": "*", "input": 1.0, "output": 100.0}]
    rig = ClientsRig(sandbox, {"ci": {"daily_usd": 100.0}, "web": {}}, {"models.0.prices": prices})
    rig.start().agent("web").ask(OTHERS, conversation="work")
    before = total(rig.controller)["cost_usd"]
    reply = rig.provider.hold(ANSWER)
    running = rig.agent("ci").start(SECRET, conversation="work")
    assert running.next_delta() == ANSWER
    queued = rig.agent("ci").start(SECRET + "2", conversation="work")
    rig.controller.wait_queued(2, "ci/work")

    erase(rig.controller, "work", "--client", "ci")
    assert files_with(rig.controller, SECRET, ANSWER) == set()
    assert running.error().code == 410 and ERASED in running.error().message
    assert queued.status().code() == grpc.StatusCode.FAILED_PRECONDITION
    assert ERASED in queued.status().details()
    reply.wait_hang_up()
    assert total(rig.controller)["cost_usd"] > before
    assert total(rig.controller)["reserved_usd"] == 0
    rig.controller.quit()
    assert not rig.history("ci", "work").exists()
    assert rig.history("web", "work").texts()[0] == OTHERS


def test_a_late_tool_result_does_not_begin_it_afresh(controller, agent, provider):
    provider.reply(ToolCall("bash", {}, "t1"))
    agent.start("Go", tools=[tool()]).complete()
    erase(controller, "default")
    assert ERASED in agent.start(result("t1", SECRET)).status().details()
    assert files_with(controller, SECRET) == set()


@protocols("responses")
@running_and_stopped
def test_forks_are_named_and_no_reference_leads_back(api, protocol, stops):
    api.provider.reply(ANSWER)
    first = api.post(protocol.request(SECRET), conversation="first").json()
    kept = api.post(protocol.request(OTHERS), conversation="other").json()
    onward = protocol.request("More", previous_response_id=first["id"])
    assert api.post(onward, conversation="fork").status == 200

    def has_keys():
        if database := api.controller.database:
            return bool(database.query("SELECT 1 FROM answers WHERE conversation = 'first'"))
        return '"first"' in (history_dir(api.controller) / "answers.jsonl").read_text()

    assert has_keys()
    if stops:
        api.controller.quit()

    (fork,) = erase(api.controller, "first")["forks"]
    assert (fork["client"], fork["conversation"]) == ("default", "fork")
    assert not has_keys()
    erase(api.controller, "fork")
    assert files_with(api.controller, SECRET, ANSWER) == set()
    if stops:
        api.start()
    for conversation in None, "first":
        assert api.post(onward, conversation=conversation).status in (400, 404)
    assert api.post(protocol.request("More", previous_response_id=kept["id"])).status == 200
    assert files_with(api.controller, SECRET, ANSWER) == set()


@protocols("chat")
def test_open_http_turns_end(api, protocol):
    api.provider.hold(ANSWER)
    streaming = api.stream(protocol.request(SECRET), conversation="work")
    streaming.read_until("Marmalade")
    reply = api.provider.hold()
    waiting = api.send(protocol.request(SECRET), conversation="work")
    reply.wait_request()
    erase(api.controller, "work")
    assert waiting.finish().status == 410 and ERASED in waiting.error()["message"]
    assert ERASED in streaming.finish().error()["message"]
    assert files_with(api.controller, SECRET, ANSWER) == set()


@running_and_stopped
@pytest.mark.parametrize("keeps_chats_apart", [True, False], ids=["apart", "shared"])
def test_the_inbox_loses_its_messages_and_no_others(sandbox, provider, stops, keeps_chats_apart):
    controller = controller_with_channel(sandbox, provider=provider).start()
    sandbox.job(controller).log.wait("llm-job: ready")
    channel, agent = connect(controller), controller.agent()
    request = pb.SubscribeRequest(conversations=keeps_chats_apart)
    messages = agent.method("Subscribe")(request, timeout=agent.deadline)
    channel.write(SECRET + "1")
    message = next(messages)
    name = message.conversation or "default"
    lines = members(export(controller))["inbox.jsonl"].splitlines()
    provider.reply(ANSWER)
    agent.ask(text_of(message), conversation=name, reply_to=message.id)
    channel.take("send_message")  # It is never reported as posted.
    channel.write(SECRET + "2")
    next(messages)
    if keeps_chats_apart:
        channel.write(SECRET + "3")
        channel.write(OTHERS, chat="D2")
    assert becomes_true(lambda: inbox(controller, "progress"))

    # One line can hold the entries of several chats, and damage can take an entry's start.
    first = next(line for line in lines if b"Xylophone1" in line)
    others = b'["message/ab",{"channel":"chat","chat":"D9","content":[{"text":"Pelican"}]}]'
    set_aside(
        controller, "inbox.jsonl.damaged",
        first[:-2] + b"," + others + b"\n\0\0" + first[first.index(b'"content"'):] + b"\n")
    set_aside(controller, "inbox.jsonl.torn", first[:first.index(b"Quokka")] + b"\n")
    if stops:
        controller.crash()

    erase(controller, name)
    assert files_with(controller, SECRET, ANSWER) == set()
    assert others in members(export(controller))["inbox.jsonl.damaged"]
    waiting = [value["content"][0]["text"] for value in inbox(controller, "message").values()]
    assert waiting == ([OTHERS] if keeps_chats_apart else [])
    if not stops:
        assert "was erased" in channel.post()


def test_a_sidecars_task_is_stopped(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    gate = Gate(sandbox.dir)
    provider.reply(ANSWER, gate.call)
    with daemon.spawn("send", SECRET) as send:
        (shell,) = gate.runs()
        waiting = daemon.sent(SECRET + "2", "queued")
        done = daemon.run("erase", "--conversation", "default")
        assert (done.returncode, done.stdout) == (0, 'conversation "default" is erased\n')
        assert ERASED in send.communicate()[1] and send.returncode == 1
    assert ERASED in json.dumps(waiting.read())
    assert becomes_true(lambda: not procfs.is_alive(shell))
    assert say(daemon, "Next") == "OK\n" and provider.last.dialogue == [("user", "Next")]
    assert files_with(daemon, SECRET, ANSWER) == set()
    daemon.quit()
    assert daemon.run("erase", "--conversation", "default").returncode == 0
    assert not daemon.history().exists()
    assert_verifies(daemon)


def test_a_posted_chat_leaves_no_old_line(sandbox, platform, provider):
    controller = sandbox.chat_controller(platform, provider).start()
    controller.wait_online()
    provider.reply(ANSWER)
    platform.write(platform.dm(), SECRET)
    platform.wait_posts(platform.dm(), 1)
    wait_settled(controller)
    assert controller.database or "inbox.jsonl" in files_with(controller, ANSWER)
    (log,) = (path for path in members(export(controller)) if path.startswith("conversations/"))
    erase(controller, Path(log).stem)
    assert files_with(controller, SECRET, ANSWER) == set()


@running_and_stopped
@pytest.mark.parametrize("content", [None, b"\xff\0 Zebrafinch\n{}\n"], ids=["gone", "damaged"])
@pytest.mark.files_only
def test_a_log_that_is_gone_or_damaged(controller, agent, stops, content):
    controller.log.allow("work.ndjson")
    agent.ask(SECRET, conversation="work")
    assert "work" in controller.command("search", "Zebrafinch").stdout
    if stops:
        controller.quit()
    path = controller.history("work").path
    path.unlink() if content is None else path.write_bytes(content)
    erase(controller, "work")
    assert files_with(controller, SECRET) == set()
    assert_verifies(controller)
    assert (controller.start() if stops else controller).agent().ask("Hi", conversation="work")


@running_and_stopped
def test_refusals_remove_nothing(controller, agent, stops):
    agent.ask(SECRET, conversation="work")
    if stops:
        controller.quit()
    assert "never existed" in refusal(controller, "--conversation", "wrok")
    assert "never existed" in refusal(controller, "--conversation", "work", "--client", "ci")
    assert "A-Z a-z" in refusal(controller, "--conversation", "../work")
    assert "exactly one" in refusal(controller)
    assert "exactly one" in refusal(controller, "--conversation", "a", "--conversation", "work")
    assert controller.history("work").texts()[0] == SECRET


@running_and_stopped
@pytest.mark.files_only
def test_files_that_cannot_be_removed_are_refused(controller, agent, stops):
    agent.ask(SECRET, conversation="work")
    if stops:
        controller.quit()
    path = controller.history("work").path
    with path.open() as repairing:
        fcntl.flock(repairing, fcntl.LOCK_EX)
        assert "being repaired" in refusal(controller, "--conversation", "work")
    link = path.with_name("link.ndjson.torn")
    link.symlink_to(path)
    assert "is a link" in refusal(controller, "--conversation", "link")
    obstacle = history_dir(controller) / "erasing.json.new"
    obstacle.symlink_to("missing/file")
    assert "no log was removed" in refusal(controller, "--conversation", "work")
    assert controller.history("work").texts()[0] == SECRET


def cut_short(controller, name):
    """Leaves an erasure that is recorded, but has removed nothing. Returns the obstacle."""
    controller.log.allow("inbox.jsonl")
    obstacle = history_dir(controller) / "inbox.jsonl.new"
    obstacle.mkdir()
    assert "the erasure has begun" in refusal(controller, "--conversation", name)
    assert controller.history(name).exists()
    return obstacle


@pytest.mark.parametrize("then", ["start", "worker", "turn"])
@pytest.mark.files_only
def test_an_erasure_that_was_cut_short_is_finished(controller, agent, provider, then):
    agent.ask(SECRET, conversation="work")
    obstacle = cut_short(controller, "work")
    assert "the erasure has begun" in agent.start("Hi", conversation="work").status().details()
    assert agent.ask("Hi", conversation="other") == "OK"
    if then == "start":
        controller.crash()
    obstacle.rmdir()
    if then == "worker":
        controller.kill_worker("log")
    agent = controller.start().agent() if then == "start" else agent
    if then != "turn":
        assert not controller.history("work").exists()
    agent.ask("New", conversation="work")
    assert provider.last.dialogue == [("user", "New")]
    update_index(controller)
    assert files_with(controller, SECRET) == set()
    assert_verifies(controller)


@pytest.mark.files_only
def test_finishing_spares_a_newer_conversation_of_that_name(controller, agent):
    agent.ask(SECRET, conversation="work")
    obstacle = cut_short(controller, "work")
    controller.quit()
    obstacle.rmdir()
    write_old_log(controller.history("work"), 0, OTHERS)
    controller.start().log.wait("not the one that was being erased")
    assert controller.history("work").texts() == [OTHERS, OTHERS]
    assert not (history_dir(controller) / "erasing.json").exists()


@pytest.mark.files_only
def test_the_stored_samples_are_understood(sandbox):
    controller = sandbox.controller(None, {"history.retention_days": 36500})
    shutil.copytree(ROOT / "t/samples/erasure", history_dir(controller))
    controller.start().log.wait('"work": erased by the operator')
    assert files_with(controller, SECRET) == set()
    clock = history_dir(controller) / "retention.json"
    (gap,) = json.loads(clock.read_text())["gaps"]
    controller.log.wait("the clock has jumped forward")
    controller.quit()
    assert json.loads(clock.read_text())["gaps"][0] == gap
