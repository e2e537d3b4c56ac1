"""auto/run --exec, in a checkout of its own whose build is the binary under test."""

import contextlib
import json
import signal

import pytest

from fakes import DEADLINE
from fakes.script import HttpError, Usage
from harness import procfs
from harness.checkout import Checkout, family
from harness.exec_rig import OTHER_KEYS, post_with_curl
from harness.http_api import every_protocol, protocols
from harness.process import run
from harness.terminal import CTRL_C, Terminal
from harness.waiting import becomes_true

MODELS = {"anthropic": "claude-sonnet-5-5", "openai": "o3", "gemini": "gemini-3.8-flash"}


@pytest.fixture
def checkout(sandbox):
    return Checkout(sandbox.dir)


@pytest.fixture
def fakes(sandbox, checkout):
    fakes = {name: sandbox.provider(name) for name in MODELS}
    for fake in fakes.values():
        checkout.use(fake)
    return fakes


@every_protocol
def test_each_key_serves_its_vendors_names_and_the_use_is_told(checkout, fakes, protocol):
    fake, name = fakes[protocol.provider], MODELS[protocol.provider]
    fake.reply("Hello", usage=Usage(input=120, output=7))
    done = checkout.run("--exec", *post_with_curl(protocol, name))
    assert done.returncode == 0, done.stderr
    assert protocol.read_whole(json.loads(done.stdout)).text == "Hello"
    assert fake.last.model == name

    [record] = (checkout.local / "log/conversations").glob("*.ndjson")
    used, where = done.stderr.splitlines()[-2:]
    assert used == "auto/run: used 1 turn; tokens: 120 in, 0 of them cached, 7 out"
    assert where.startswith(f"auto/run: the record is {record}; ")
    assert "Hello" in run("logs", record).stdout
    assert checkout.leftovers() == []


def test_the_first_key_takes_any_name_and_a_chosen_model_replaces_it(checkout, fakes, protocol):
    fake = fakes["anthropic"]
    fake.strict = False
    fake.reply(HttpError(404, "No such model"))
    done = checkout.run("--exec", "--", *post_with_curl(protocol, "anything-1"))
    assert fake.last.model == "anything-1"
    assert "used 1 turn (1 failed or cancelled)" in done.stderr

    checkout.env["TIGHTBEAM_MODEL"] = "qwen3:8b"
    checkout.run("--exec", *post_with_curl(protocol, "any/thing"))
    assert fake.last.model == "qwen3:8b"


@pytest.mark.parametrize("protocol, name, vendor", [
    ("messages", "claude-sonnet-5-5", "openai"), ("messages", "claude-sonnet-5-5", "gemini"),
    ("responses", "gpt-5.6", "anthropic"),
], indirect=["protocol"])
def test_one_key_serves_another_vendors_agent(sandbox, checkout, protocol, name, vendor):
    fake = sandbox.provider(vendor)
    fake.strict = False
    checkout.use(fake)
    done = checkout.run("--exec", *post_with_curl(protocol, name))
    assert protocol.read_whole(json.loads(done.stdout)).text == "OK"
    assert fake.last.model != name
    assert f"{fake.last.model} answers for other vendors' models" in done.stderr


@protocols("messages", "responses")
def test_a_server_with_other_models_needs_only_chat(sandbox, checkout, protocol):
    fake = sandbox.provider("openai")
    fake.strict = False
    checkout.use(fake)
    checkout.env["TIGHTBEAM_MODEL"] = "qwen3:8b"
    done = checkout.run("--exec", *post_with_curl(protocol, "claude-sonnet-5-5"))
    assert protocol.read_whole(json.loads(done.stdout)).text == "OK"
    assert fake.last.model == "qwen3:8b" and fake.last.path.endswith("/chat/completions")


@protocols("messages", "responses")
def test_without_a_key_echo_answers(checkout, protocol):
    done = checkout.run("--exec", *post_with_curl(protocol, "any-model"))
    assert protocol.read_whole(json.loads(done.stdout)).text == "Hi"


def test_without_a_key_or_a_command_it_says_so(checkout):
    done = checkout.run("--exec", "sh", "-c", "cat; exit 7", stdin="piped")
    assert (done.returncode, done.stdout) == (7, "piped")
    assert "there is no key" in done.stderr and "nothing was added to the record" in done.stderr
    done = checkout.run("--exec")
    assert done.returncode == 2 and "--exec needs a command" in done.stderr


def test_no_process_has_a_key_and_a_signal_leaves_nothing(checkout, fakes):
    checkout.env |= dict.fromkeys(OTHER_KEYS, "sk-other")
    keys = ["sk-other", *(fake.api_key for fake in fakes.values())]
    with checkout.start("--exec", "sh", "-c", "echo; exec sleep 600") as process:
        process.stdout.readline()
        pids = family(process.pid)
        for pid in pids:
            # Only root may look into a process that has made itself undumpable.
            with contextlib.suppress(PermissionError):
                shown = procfs.read(pid, "cmdline") + procfs.read(pid, "environ")
                assert not any(key.encode() in shown for key in keys), procfs.title(pid)
        process.send_signal(signal.SIGTERM)
        assert process.wait(DEADLINE) == 143
        assert "used 0 turns" in process.stderr.read()
    assert becomes_true(lambda: checkout.leftovers(pids) == [])
    assert not any(checkout.files_holding(key) for key in keys)


def test_ctrl_c_is_left_to_the_command(checkout, fakes, protocol):
    script = ("trap 'echo caught; go=1' INT; echo ready; "
              'until [ "$go" ]; do sleep 0.01; done; "$@"')
    command = "sh", "-c", script, "agent", *post_with_curl(protocol, MODELS["anthropic"])
    with Terminal(checkout.script, "--exec", *command, env=checkout.env) as terminal:
        terminal.expect("ready\n")
        terminal.type(CTRL_C)
        terminal.expect("caught")
        terminal.expect("used 1 turn;")
        assert terminal.wait() == 0
