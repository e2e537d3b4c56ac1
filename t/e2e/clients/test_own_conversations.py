"""Each client has its own conversations, and cannot read, continue or detect another's."""

import json
import shutil

import grpc
import pytest

from fakes.script import ToolCall
from harness import ROOT
from harness.archives import install_history
from harness.clients import ClientsRig
from harness.http_api import every_protocol, protocols
from harness.postgres import ON_POSTGRES
from harness.process import run
from harness.stored_sample import conversations

NAMES = ["ci", "web", "default"]


@pytest.fixture
def rig(sandbox, protocol):
    return ClientsRig(sandbox, {name: {} for name in NAMES}, protocol=protocol).start()


@pytest.mark.parametrize("conversation", ["default", "work"])
def test_the_same_name_and_request_id_are_another_conversation_for_each_client(rig, conversation):
    for name in NAMES:
        rig.provider.reply(f"Hello {name}")
        answer = rig.agent(name).ask(f"I am {name}", conversation=conversation, request_id="1")
        assert answer == f"Hello {name}" and len(rig.provider.last.dialogue) == 1
    rig.restart()
    for name in NAMES:
        replayed = rig.agent(name).ask(f"I am {name}", conversation=conversation, request_id="1")
        history = rig.history(name, conversation)
        assert history.texts() == [f"I am {name}", replayed] and replayed == f"Hello {name}"
        assert [turn["client"] for turn in history.events("turn")] == [name]


@pytest.mark.parametrize("header", [
    "x-tightbeam-conversation", "x-claude-code-session-id", "thread-id", "x-session-id",
    "session-id", "session_id",
])
def test_a_session_header_names_the_callers_own_conversation(rig, protocol, header):
    for name in NAMES:
        rig.provider.reply("Hello")
        exchange = rig.http(name).post(protocol.request(f"I am {name}"), headers={header: "work"})
        assert (exchange.status, exchange.conversation, exchange.turn) == (200, "work", 1)
        assert [line["client"] for line in rig.history(name, "work").events("request")] == [name]


def test_a_name_cannot_reach_into_another_client(rig, protocol):
    rig.agent("ci").ask("Mine", conversation="work")
    before = rig.history("ci", "work").lines()
    for caller in ("default", "web"):
        for name in ("ci/work", "../ci/work", "clients/ci/work"):
            status = rig.agent(caller).start("Hi", conversation=name).status()
            assert status.code() == grpc.StatusCode.INVALID_ARGUMENT
            assert rig.http(caller).post(protocol.request(), conversation=name).status == 400
            exchange = rig.http(caller).post(protocol.request(), headers={"x-session-id": name})
            assert (exchange.status, exchange.turn) == (200, 1) and "/" not in exchange.conversation
    assert rig.history("ci", "work").lines() == before


def test_what_one_client_does_in_a_conversation_does_not_show_to_another(rig, protocol):
    held = rig.provider.hold("Wait")
    running = rig.agent("ci").start("Hi", conversation="work", system="Secret", request_id="1")
    assert running.next_delta() == "Wait"
    assert rig.http("web").post(protocol.request(), conversation="work").status == 200
    used, unused = (rig.agent("default").start(conversation=name, request_id="1").status()
                    for name in ("work", "unused"))
    assert (used.code(), used.details()) == (unused.code(), unused.details())
    assert rig.agent("default").ask("Hi", conversation="work") == "OK"
    assert b"Secret" not in rig.provider.last.raw
    running.hang_up()
    held.wait_hang_up()


@every_protocol
def test_a_carried_answer_leads_only_to_the_callers_own_conversation(rig, protocol):
    """All three get the very same answer, so its key would be ambiguous if they shared it."""
    def post(name, *history):
        return rig.http(name).post(protocol.request("Hi", *history, tools=[protocol.tool()]))

    own = {}
    for name in NAMES:
        rig.provider.reply("The same.", ToolCall("bash", {}, id="call_0123456789abcdefghijklmn"))
        first = post(name)
        own[name], answer = first.conversation, first.answer()
    following = [*answer.messages, protocol.result(answer.calls[0], "done")]
    rig.reload({"stranger": {}})
    exchange = post("stranger", *following)
    assert exchange.turn == 1 and exchange.conversation not in own.values()
    for turn in (2, 3):
        for name in NAMES:
            exchange = post(name, *following)
            assert (exchange.conversation, exchange.turn) == (own[name], turn)
        (rig.controller.dir / "log/answers.jsonl").unlink(missing_ok=ON_POSTGRES)
        rig.restart()


@protocols("responses")
@pytest.mark.parametrize("kind", ["previous_response_id", "item_reference"])
@pytest.mark.parametrize("owner", ["ci", "default"])
def test_another_clients_id_is_refused_as_an_unknown_one_is(rig, protocol, kind, owner):
    def refer(name, wanted, **options):
        if kind == "item_reference":
            body = protocol.request({"type": kind, "id": wanted}, "Go on")
        else:
            body = protocol.request("Go on", previous_response_id=wanted)
        return rig.http(name).post(body, **options)

    rig.provider.reply("Secret")
    first = rig.http(owner).post(protocol.request(), conversation="default").json()
    real = first["output"][0]["id"] if kind == "item_reference" else first["id"]
    unknown = real[:-1] + ("y" if real[-1] == "x" else "x")
    for _ in range(2):
        for stranger in set(NAMES) - {owner}:
            for options in ({}, {"conversation": "default"}):
                theirs, nobodys = (refer(stranger, each, **options) for each in (real, unknown))
                assert theirs.status == nobodys.status == 400
                assert theirs.received.replace(real.encode(), unknown.encode()) == nobodys.received
                assert theirs.headers.keys() == nobodys.headers.keys()
        assert refer(owner, real).conversation == "default" and b"Secret" in rig.provider.last.raw
        (rig.controller.dir / "log/answers.jsonl").unlink(missing_ok=ON_POSTGRES)
        rig.restart()


def test_an_error_has_the_conversations_name_but_no_id_and_no_path(rig, protocol):
    agent, http = rig.agent("ci"), rig.http("ci")
    agent.ask("Hi", conversation="own")
    http.post(protocol.request(), conversation="relayed")
    rig.history("ci", "bad").write(b"no JSON\nnor this\n{}\n")
    unreadable = ["bad"]
    if not ON_POSTGRES:
        rig.history("ci", "folder").path.mkdir()
        unreadable.append("folder")
    rig.controller.log.allow(r"error server: .*clients/ci/conversations/(bad|folder)\.ndjson")
    rig.reload({}, {"turns.max_queued": 0})
    rig.provider.hold("Wait")
    running = agent.start("Hi", conversation="busy")
    assert running.next_delta() == "Wait"
    errors = [(name, agent.start("Hi", conversation=name).status().details())
              for name in ("relayed", *unreadable, "busy")]
    errors += [(name, http.post(protocol.request(), conversation=name).error()["message"])
               for name in ("own", *unreadable)]
    for name, text in errors:
        assert f'conversation "{name}"' in text and "/" not in text, text
    rig.controller.log.wait(r"error server: .*clients/ci/conversations/bad\.ndjson:1: ")


def test_the_quota_counts_every_clients_logs(rig):
    rig.agent("ci").ask("x" * 600_000, conversation="large")
    rig.agent("web").ask("x" * 600_000)
    rig.restart()
    rig.reload({}, {"history.max_mib": 1})
    assert "cannot be written" in rig.agent("ci").start("x" * 5000).error().message
    rig.controller.log.expect("error server: .* would pass the limit of 1 MiB")


@pytest.mark.files_only
def test_a_torn_log_is_set_aside_in_its_clients_directory(rig):
    rig.agent("ci").ask("One")
    rig.controller.quit()
    history = rig.history("ci")
    history.write(history.path.read_bytes() + b'{"ts":"torn')
    rig.start().agent("ci").ask("Two")
    assert history.texts() == ["One", "OK", "Two", "OK"] and not history.chain_breaks()
    assert history.path.with_suffix(".ndjson.torn").read_bytes() == b'{"ts":"torn\n'


@pytest.mark.files_only
def test_the_directories_are_private_and_are_made_again(rig):
    top = rig.controller.dir / "log/clients"
    for conversation in ("one", "two"):
        rig.agent("ci").ask("Hi", conversation=conversation)
        assert {path.stat().st_mode & 0o777 for path in (top, *top.rglob("*"))} == {0o700, 0o600}
        shutil.rmtree(top)


@pytest.mark.files_only
def test_the_clients_directory_may_be_a_link_to_another_volume(sandbox):
    rig = ClientsRig(sandbox, {"ci": {}})
    for directory in (sandbox.dir / "volume", rig.controller.dir / "log"):
        directory.mkdir()
    (rig.controller.dir / "log/clients").symlink_to(sandbox.dir / "volume")
    rig.start().agent("ci").ask("Hi")
    assert (sandbox.dir / "volume/ci/conversation.ndjson").exists()


def test_the_operators_commands_reach_a_clients_conversations(rig):
    for name in NAMES:
        rig.agent(name).ask(f"I am {name}")
    assert rig.controller.command("reset", "--client", "ci").returncode == 0
    assert ["reset" in rig.history(name).outline() for name in NAMES] == [True, False, False]
    assert rig.controller.command("reset", "--client", "nobody").returncode == 1
    assert rig.controller.command("reset", "--client", "../ci").returncode == 2
    logs = rig.controller.command("logs", "--client", "web", "--conversation", "default")
    assert "I am web" in logs.stdout and "I am ci" not in logs.stdout


@pytest.mark.files_only
def test_verify_and_repair_reach_a_clients_files(rig):
    for name in NAMES:
        rig.agent(name).ask(f"I am {name}")
    top, web = rig.controller.dir / "log", rig.history("web").path
    assert "I am web" in run("logs", web.parent).stdout
    rig.agent("ci").ask("Hi", conversation="work")
    rig.controller.quit()
    assert run("verify", top).stdout.count(": ok;") == 4
    web.write_bytes(web.read_bytes().replace(b"I am web", b"I am not"))
    done = run("verify", top)
    assert done.returncode == 1 and f"{web} is damaged" in done.stderr
    assert run("repair", web).returncode == run("verify", top).returncode == 0


def test_the_releases_history_belongs_to_default(sandbox):
    rig = ClientsRig(sandbox, {"ci": {}, "default": {}})
    sample = ROOT / "t/samples/1.0.0"
    install_history(rig.controller, sample / "history")
    recorded = json.loads((sample / "next-anthropic.json").read_text())
    rig.start()
    for name in conversations(sample / "history"):
        rig.agent("ci").ask("Next.", conversation=name)
        assert len(rig.provider.last.body["messages"]) == 1
        rig.agent("default").ask("Next.", conversation=name)
        assert len(rig.provider.last.body["messages"]) == len(recorded[name]["messages"]) > 1
