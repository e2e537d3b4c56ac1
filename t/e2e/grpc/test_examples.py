"""The programs in examples/, started by the commands of its README."""

import shlex
import shutil
import subprocess

import pytest

from fakes import DEADLINE
from fakes.script import HttpError, ToolCall
from harness import ROOT, markdown, outside_tool
from harness.contract import tool
from harness.dialogue import plain
from harness.process import environment

PROTOC, AGENT_PY, ROUTER, RECALL, NPM, AGENT_JS = markdown.commands(
    (ROOT / "examples/README.md").read_text()
)
SUM = ToolCall("add", {"a": 19, "b": 23})


@pytest.fixture
def shell(tmp_path, controller):
    shutil.copytree(
        ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("node_modules")
    )
    (tmp_path / "proto").symlink_to(ROOT / "proto")

    def run(command, status=0, **env):
        done = subprocess.run(
            command, shell=True, cwd=tmp_path, capture_output=True, encoding="utf-8",
            env=environment({"TIGHTBEAM_CONTROLLER_ADDR": controller.address, **env}),
            timeout=DEADLINE,
        )
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(params=["python", "node"])
def example(request, shell, tmp_path):
    """The command that runs an agent, and the agent's conversation."""
    if request.param == "python":
        shell(PROTOC)
        return AGENT_PY, "python-agent"
    # In place of the download, the packages that it names are linked.
    for package in (word for word in shlex.split(NPM) if word.startswith("@")):
        link = tmp_path / "examples/node_modules" / package
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(f"{outside_tool('TB_TEST_SDK_DIR')}/node_modules/{package}")
    return AGENT_JS, "node-agent"


def test_an_agent_answers_good_and_bad_calls(shell, example, provider):
    provider.reply("Add", "ing.", SUM, ToolCall("add", {"a": "1", "b": "2"}), ToolCall("other"))
    provider.reply("It is 42.")
    assert shell(example[0]).stdout == "Adding.\nIt is 42.\n"
    assert provider.last.system and len(provider.last.tools) == 1
    dialogue = plain(provider.last.dialogue)
    assert dialogue[0] == ("user", "What is 19 + 23?") and dialogue[-3] == ("result", "42")
    results = provider.last.body["messages"][-1]["content"]
    assert [result.get("is_error", False) for result in results] == [False, True, True]


def test_an_agent_that_runs_out_of_rounds_closes_its_calls(shell, example, controller, provider):
    command, conversation = example
    for _ in range(10):
        provider.reply(SUM)
    assert shell(command, status=1).stderr == "stopped after 10 rounds of tool calls\n"
    history = controller.history(conversation)
    assert history.events("turn")[-1]["finish"] and history.texts()[-1] == "42"


def test_an_agent_retries_a_long_history_but_no_other_error(shell, example, controller, provider):
    command, conversation = example
    for question in "one", "two", "three":
        controller.agent().ask(question, conversation=conversation)
    provider.reply(HttpError(400, "prompt is too long: 210000 tokens > 200000 maximum"))
    provider.reply(HttpError(529, "Overloaded"))
    done = shell(command, status=1)
    assert done.stderr.startswith("error 529: ") and "Overloaded" in done.stderr
    assert controller.history(conversation).texts().count("What is 19 + 23?") == 1


def test_an_agent_says_that_the_controller_is_away(shell, example, sandbox):
    done = shell(example[0], status=1, TIGHTBEAM_CONTROLLER_ADDR=sandbox.free_address())
    assert "UNAVAILABLE" in done.stderr and done.stderr.count("\n") == 1


def test_an_agent_sends_a_token(shell, example, controller, tmp_path):
    command, conversation = example
    token, file = "tb-0123456789abcdef", tmp_path / "token"
    file.write_text(f"\ufeff{token}\r\n")
    controller.reload({"clients": [{"name": "ci", "token_file": file}]})
    assert "UNAUTHENTICATED" in shell(command, status=1).stderr
    shell(command, TIGHTBEAM_TOKEN=token, TIGHTBEAM_TOKEN_FILE="missing")
    shell(command, TIGHTBEAM_TOKEN_FILE=str(file))
    assert controller.history(conversation, "ci").texts().count("OK") == 2

    for mistake in {"TIGHTBEAM_TOKEN_FILE": "missing"}, {"TIGHTBEAM_TOKEN": f"{token}\n{token}"}:
        complaint = shell(command, status=1, **mistake).stderr
        assert complaint.count("\n") == 1 and token not in complaint


def test_the_router_picks_who_answers(shell, controller, provider):
    shell(PROTOC)
    for pick, name, topic in (" Coder\n", "coder", "code"), ("nobody", "writer", "prose"):
        provider.reply(pick)
        provider.reply(f"Some {topic}")
        assert shell(ROUTER).stdout == f"{name}: Some {topic}\n"
        assert topic in provider.last.system
    question = shlex.split(ROUTER)[-1]
    assert controller.agent().ask("Who spoke?", conversation="team") == "OK"
    assert provider.last.dialogue[:4] == [
        ("user", question), ("assistant", "[coder]: Some code"),
        ("user", question), ("assistant", "[writer]: Some prose"),
    ]


def test_a_restarted_agent_finds_its_open_call(shell, agent, provider):
    shell(PROTOC)
    assert shell(RECALL, status=1).stderr == "there is no conversation yet\n"
    question = "Add" + " it" * 4000
    provider.reply(ToolCall("bash", {"command": "ls"}))
    [call] = agent.start(question, conversation="work", tools=[tool()]).complete().tool_calls
    assert shell(RECALL).stdout.splitlines() == [
        f"user: {question!r}", f"""open call {call.id!r}: 'bash' '{{"command":"ls"}}'"""]
