"""The options and attachments of `tightbeam chat`."""

import json
import subprocess

from fakes import DEADLINE
from fakes.pdfs import PDF
from fakes.script import Thinking
from harness import BINARY
from harness.contract import tool
from harness.process import environment, run
from harness.terminal import Terminal

SCHEMA = {"type": "object", "properties": {}, "additionalProperties": False}


def logged_options(controller):
    return [each.get("options") for each in controller.history().events("turn")]


def test_flags_become_the_turns_options(sandbox, controller, agent, provider):
    agent.ask("one", tools=[tool()])
    (sandbox.dir / "s.json").write_text(json.dumps(SCHEMA, indent=1), "utf-8-sig", newline="\r\n")
    (sandbox.dir / "a.pdf").write_bytes(PDF)
    provider.reply(Thinking("Hm\x1b[2J"), "{}")
    done = run(
        "chat", "--controller", controller.address, "--max-tokens", "2000", "--stop", "A", "--stop",
        "B", "--schema", sandbox.dir / "s.json", "--show-reasoning", "--no-tools", "--file",
        sandbox.dir / "a.pdf", "two",
    )
    assert done.stdout == "{}\n" and "reasoning:\nHm\\x1b[2J\n" in done.stderr
    assert logged_options(controller)[1] == {
        "max_tokens": 2000, "stop_sequences": ["A", "B"], "schema": SCHEMA, "show_reasoning": True,
    }
    assert provider.last.tools == [] and ("pdf", PDF) in provider.last.dialogue


def test_a_bad_flag_stops_chat_before_it_connects(sandbox):
    (sandbox.dir / "bad").write_bytes(b"{\1")
    (sandbox.dir / "old").write_text("name\nZoë", "cp1252")
    for flags, cause in [
        (["--file", sandbox.dir / "old"], "line 2 is not UTF-8, and may be in an older encoding"),
        (["--temperature", "0,7"], "temperature must be a number, with a point"),
        (["--top-p", "2"], "top_p must be from 0 to 1"),
        (["--max-tokens", "-1"], "max_tokens must be a whole number"),
        (["--reasoning-effort", "huge"], "reasoning_effort must be none, minimal"),
        (["--tool-choice", "none", "--tool-name", "a"], "does not go with"),
        (["--schema", sandbox.dir / "bad"], "it must hold a JSON Schema"),
        (["--file", sandbox.dir / "bad"], "bad cannot be attached"),
    ]:
        done = run("chat", "--controller", sandbox.free_address(), *flags, "hi")
        assert done.returncode == 2 and cause in done.stderr


def test_piped_text_in_an_older_encoding_is_sent_with_a_note(controller, provider):
    command = BINARY, "chat", "--controller", controller.address
    done = subprocess.run(command, input="Hi\nZoë".encode("cp1252"), env=environment(),
                          capture_output=True, check=True, timeout=DEADLINE)
    assert b"line 2 of the standard input is not UTF-8" in done.stderr
    assert provider.last.dialogue == [("user", "Hi\nZo\ufffd")]


def test_options_are_set_and_cleared_at_the_prompt(controller):
    with Terminal(BINARY, "chat", "--controller", controller.address, "--stop", "A") as terminal:
        for line, reply in (
            ("/set max-tokens 2000", '"max_tokens":2000'), ("/set top-p 7", "from 0 to 1"),
            ("/set heat 1", "is not an option"), ("/set temperature", "needs a value"),
            ("/file", "needs a file"), ("one", "OK\n"),
            ("/unset stop", '{"max_tokens":2000}'), ("two", "OK\n"),
            ("/unset", "no option is set"), ("three", "OK\n"),
        ):
            terminal.enter(line)
            terminal.expect(reply)
        assert terminal.leave() == 0
    assert logged_options(controller) == [
        {"max_tokens": 2000, "stop_sequences": ["A"]}, {"max_tokens": 2000}, None,
    ]
