"""auto/run, in a checkout of its own whose build is the binary under test."""

import contextlib
import os
import shutil
import signal
from pathlib import Path

import pytest

from fakes import DEADLINE
from fakes.script import HttpError, ToolCall
from harness import every_vendor, procfs
from harness.checkout import Checkout, family, running_instance
from harness.history import History
from harness.process_log import SANITIZER_REPORT
from harness.terminal import CTRL_C, Terminal
from harness.waiting import becomes_true

each_mode = pytest.mark.parametrize("mode", [[], ["--agent"]], ids=["chat", "agent"])


@pytest.fixture
def checkout(sandbox):
    checkout = Checkout(sandbox.dir)
    yield checkout
    for log in sandbox.dir.rglob("tightbeam.log"):
        assert not SANITIZER_REPORT.search(log.read_text()), log.read_text()


def test_without_a_key_it_echoes_and_says_so(checkout):
    done = checkout.run("hello", "there")
    assert done.returncode == 0, done.stderr
    assert "using the echo provider" in done.stderr
    question, answer = History(checkout.local / "log").texts()
    assert question == "hello there" and question in answer
    assert done.stdout == answer + "\n"
    assert "info master: ready" in (checkout.local / "tightbeam.log").read_text()
    assert checkout.leftovers() == []


@every_vendor
def test_a_key_picks_its_provider_and_history_persists(checkout, provider):
    checkout.use(provider)
    checkout.env["TIGHTBEAM_LOCAL_DIR"] = "kept here"
    done = checkout.run("one")
    assert (done.returncode, done.stdout) == (0, "OK\n"), done.stderr
    defaults = {
        "anthropic": "claude-sonnet-5-6", "openai": "gpt-6.2-sol", "gemini": "gemini-flash-latest",
    }
    assert provider.last.model == defaults[provider.name] and provider.last.max_tokens == 32000

    checkout.env["TIGHTBEAM_MODEL"] = provider.dialect.model
    assert checkout.run("--system", "Be brief", stdin="two\n").stdout == "OK\n"
    assert (provider.last.model, provider.last.system) == (provider.dialect.model, "Be brief")
    assert provider.last.dialogue == [("user", "one"), ("assistant", "OK"), ("user", "two")]
    assert History(checkout.dir / "kept here/log").texts() == ["one", "OK", "two", "OK"]


@every_vendor
def test_an_address_with_no_key_picks_that_server(checkout, provider):
    provider.is_open = True
    checkout.use(provider)
    del checkout.env[f"{provider.name.upper()}_API_KEY"]
    done = checkout.run("hi")
    assert (done.returncode, done.stdout) == (0, "OK\n"), done.stderr
    assert f"using {provider.name}" in done.stderr
    assert "_BASE_URL is set; no key is set, so none is sent" in done.stderr
    assert not {"authorization", "x-api-key", "x-goog-api-key"} & set(provider.last.headers)


def test_a_key_comes_before_an_address_alone(sandbox, checkout):
    keyless, provider = sandbox.provider("anthropic"), sandbox.provider("gemini")
    checkout.use(provider)
    checkout.env["ANTHROPIC_BASE_URL"] = keyless.base_url
    assert "since GEMINI_API_KEY is set" in checkout.run("hi").stderr
    assert len(provider.requests) == 1 and keyless.connections == 0


@each_mode
def test_the_key_is_in_one_private_file_and_nowhere_else(sandbox, checkout, provider, mode):
    fakes = provider, sandbox.provider("openai"), sandbox.provider("gemini")
    for fake in fakes:
        checkout.use(fake)
    checkout.env["key"] = "exported, under a name that the script uses too"
    # These note what the first child and the build are given.
    for tool in "dirname", "mktemp", "make":
        checkout.stand_in(
            checkout.dir / "bin" / tool,
            f'{{ env; echo "$@"; }} >>{checkout.dir}/{tool}.seen; exec {shutil.which(tool)} "$@"',
        )
    checkout.env["PATH"] = f"{checkout.dir}/bin:{os.environ['PATH']}"
    reply = provider.hold("Hel")
    with checkout.start(*mode, "hi") as process:
        reply.wait_request()
        pids = running_instance(process.pid)
        for pid in pids:
            # Only root may look into a process that has made itself undumpable.
            with contextlib.suppress(PermissionError):
                shown = procfs.read(pid, "cmdline") + procfs.read(pid, "environ")
                for fake in fakes:
                    assert fake.api_key.encode() not in shown, procfs.title(pid)
        [key_file] = checkout.files_holding(provider.api_key)
        assert checkout.temp in key_file.parents
        assert key_file.stat().st_mode & 0o777 == 0o600
        assert next(checkout.temp.iterdir()).stat().st_mode & 0o777 == 0o700
        reply.finish("lo")
        assert process.wait(DEADLINE) == 0
        assert checkout.leftovers(pids) == []
    assert len(list(checkout.dir.glob("*.seen"))) == 3
    assert not any(checkout.files_holding(fake.api_key) for fake in fakes)


@each_mode
def test_an_error_fails_the_script(checkout, provider, mode):
    checkout.use(provider)
    provider.reply(HttpError(529, "Overloaded", {"retry-after": "3600"}))
    done = checkout.run(*mode, "hi")
    assert (done.returncode, done.stdout) == (1, "")
    assert "error 529" in done.stderr
    assert checkout.leftovers() == []


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@each_mode
def test_a_signal_leaves_nothing_behind(checkout, provider, number, mode):
    checkout.use(provider)
    reply = provider.hold("Hel")
    with checkout.start(*mode, "hi") as process:
        reply.wait_request()
        pids = running_instance(process.pid)
        process.send_signal(number)
        if number == signal.SIGKILL:
            becomes_true(lambda: not checkout.leftovers(pids))
        else:
            assert process.wait(DEADLINE) == 128 + number
        assert checkout.leftovers(pids) == []


def test_ctrl_c_in_the_chat_spares_the_instance(checkout, provider):
    checkout.use(provider)
    reply = provider.hold("Hel")
    with Terminal(checkout.script, env=checkout.env) as terminal:
        terminal.enter("slow")
        terminal.expect("Hel")
        pids = running_instance(terminal.process.pid)
        terminal.type(CTRL_C)
        reply.wait_hang_up()
        terminal.enter("next")
        terminal.expect("OK\n")
        assert running_instance(terminal.process.pid) == pids
        assert terminal.leave() == 0
        assert checkout.leftovers(pids) == []


@each_mode
def test_a_second_run_on_one_history_says_why_it_cannot_start(checkout, provider, mode):
    checkout.use(provider)
    reply = provider.hold()
    with checkout.start(*mode, "first") as first:
        reply.wait_request()
        second = checkout.run(*mode, "second")
        assert (second.returncode, second.stdout) == (1, "")
        assert "TIGHTBEAM_LOCAL_DIR" in second.stderr
        reply.finish("Done")
        assert first.communicate(timeout=DEADLINE)[0].rstrip() == "Done"
    assert checkout.leftovers() == []


def lack_a_package(checkout, uid, *tools):
    """Makes a machine with only `tools` for installing, which print what they are asked."""
    checkout.stand_in(checkout.root / "auto/configure", "echo libmissing-dev")
    (checkout.root / "Makefile").write_text("all:\n\t@echo compiling\n")
    bin_dir = checkout.dir / "bin"
    checkout.stand_in(bin_dir / "id", f"echo {uid}")
    for tool in tools:
        checkout.stand_in(bin_dir / tool, f'echo "{tool} $*"; cat >/dev/null')
    for path in Path("/usr/bin").iterdir():
        if path.name not in ("id", "apt-get", "sudo"):
            (bin_dir / path.name).symlink_to(path)
    checkout.env["PATH"] = str(bin_dir)


@pytest.mark.parametrize("uid, installer", [(0, "apt-get"), (1000, "sudo")])
def test_it_installs_what_is_missing_and_keeps_stdin_and_stdout_for_the_chat(
    checkout, provider, uid, installer
):
    checkout.use(provider)
    lack_a_package(checkout, uid, "apt-get", "sudo")
    done = checkout.run(stdin="piped")
    assert (done.returncode, done.stdout) == (0, "OK\n"), done.stderr
    assert "installing with apt-get: libmissing-dev" in done.stderr and "compiling" in done.stderr
    [install] = [line for line in done.stderr.splitlines() if " install -y " in line]
    assert install.startswith(installer) and " libmissing-dev" in install
    assert provider.last.dialogue == [("user", "piped")]


@pytest.mark.parametrize("tools, remedy", [([], "no apt-get"), (["apt-get"], "no sudo")])
def test_it_names_the_packages_that_it_cannot_install(checkout, tools, remedy):
    lack_a_package(checkout, 1000, *tools)
    done = checkout.run("hi")
    assert (done.returncode, done.stdout) == (1, "")
    assert "missing: libmissing-dev" in done.stderr and remedy in done.stderr
    assert checkout.leftovers() == []


def call(provider, command):
    provider.reply(ToolCall("bash", {"command": command}))


def test_the_agent_echoes_without_a_key_and_warns_of_none(checkout):
    done = checkout.run("--agent", "hello", "there")
    assert done.returncode == 0, done.stderr
    question, answer = History(checkout.local / "agent/log").texts()
    assert question == "hello there" and done.stdout == answer + "\n\n"
    assert "bash commands run unasked" in done.stderr and "API key in" not in done.stderr
    assert checkout.leftovers() == []


@every_vendor
def test_the_agents_bash_has_the_user_directory_and_key_of_the_warning(checkout, provider):
    checkout.use(provider)
    call(provider, 'id -un; pwd; wc -c <"$TIGHTBEAM_PREFIX/run/secrets/llm/api-key"')
    done = checkout.run("--agent", "look")
    assert (done.returncode, done.stdout) == (0, "OK\n\n"), done.stderr
    user, directory, size, _ = provider.last.dialogue[-1][-1].splitlines()
    assert (directory, int(size)) == (str(checkout.dir), len(provider.api_key) + 1)
    assert f"as your user ({user}), in {directory}\n" in done.stderr
    assert f"including the API key in {checkout.temp}/" in done.stderr
    assert checkout.leftovers() == checkout.files_holding(provider.api_key) == []


def test_the_agents_calls_are_shown_safely(checkout, provider):
    checkout.use(provider)
    provider.reply(ToolCall("bash", {"command": ": '\x1b[2J\r\x9b'\n[bash] é"}),
                   ToolCall("list_directory", {"path": "."}))
    done = checkout.run("--agent", "look")
    assert (done.returncode, done.stdout) == (0, "OK\n\n"), done.stderr
    assert done.stderr.endswith(
        "[bash] : '\\x1b[2J\\x0d\\xc2\\x9b'\n    [bash] é\n[list_directory] .\n"
    )


def test_the_agent_takes_mcp_servers(sandbox, checkout, provider):
    checkout.use(provider)
    one, two, three = (sandbox.mcp("json", tool) for tool in ("one", "two", "three"))
    one.token = two.token = None
    (checkout.dir / "my server").mkdir()
    (checkout.dir / "my server/auth_token").write_text(three.token)
    (checkout.dir / "my server/url").write_text(three.url)
    (checkout.dir / "my server/tools").write_text("three\nfour\n")
    provider.reply(ToolCall("two"))
    done = checkout.run("--agent", "--mcp", one.url, f"--mcp=b={two.url}", "--mcp", "my server",
                        "--", "what is", "--mcp")
    assert (done.returncode, done.stdout) == (0, "OK\n\n"), done.stderr
    assert {name for name, _, _ in provider.last.tools[4:]} == {"one", "two", "three"}
    assert provider.last.dialogue[0] == ("user", "what is --mcp")
    assert len(two.sent("tools/call")) == 1 and "four" in done.stderr
    for wrong in [], ["npx server"], ["../a=http://localhost/"]:
        done = checkout.run("--agent", "--mcp", *wrong)
        assert done.returncode == 2 and "auto/run: --mcp " in done.stderr
    assert checkout.leftovers() == []


def test_the_agent_keeps_its_history_and_an_edited_prompt(checkout, provider):
    checkout.use(provider)
    checkout.env["TIGHTBEAM_LOCAL_DIR"] = "kept here"
    prompt = checkout.dir / "kept here/agent/prompt/agent.md"
    assert checkout.run("--agent", "one").stdout == "OK\n\n"
    assert provider.last.system == prompt.read_text() != ""
    assert len(provider.last.tools) == 4

    prompt.write_text("Be odd")
    assert checkout.run("--agent", stdin="--image $HOME\n*\n").stdout == "OK\n\n"
    assert provider.last.system == "Be odd"
    assert provider.last.dialogue == [
        ("user", "one"), ("assistant", "OK"), ("user", "--image $HOME\n*"),
    ]


def test_the_agents_prompt_outlasts_an_error(checkout, provider):
    checkout.use(provider)
    provider.reply(HttpError(402, "Not today"))
    with Terminal(checkout.script, "--agent", env=checkout.env) as terminal:
        terminal.enter("one")
        terminal.expect("error 402")
        terminal.enter("")
        terminal.enter(r"--image a\b")
        terminal.expect("OK\n")
        pids = running_instance(terminal.process.pid)
        assert terminal.leave() == 0
        assert checkout.leftovers(pids) == []
    assert History(checkout.local / "agent/log").texts() == ["one", r"--image a\b", "OK"]


@pytest.mark.parametrize("ending", [CTRL_C, signal.SIGKILL], ids=["Ctrl-C", "SIGKILL"])
def test_ending_the_agent_ends_its_command(checkout, provider, ending):
    checkout.use(provider)
    call(provider, "sleep 600; :")
    with Terminal(checkout.script, "--agent", env=checkout.env) as terminal:
        terminal.enter("wait")
        script = terminal.process
        assert becomes_true(lambda: "sleep 600" in map(procfs.title, family(script.pid)))
        pids = running_instance(script.pid)
        if ending == CTRL_C:
            terminal.type(CTRL_C)
            terminal.expect("the task was cancelled")
            assert becomes_true(lambda: "sleep 600" not in map(procfs.title, family(script.pid)))
            terminal.enter("next")
            terminal.expect("OK\n")
            terminal.expect("> ")
            terminal.type(CTRL_C)
            assert terminal.wait() == 130
        else:
            script.send_signal(ending)
        becomes_true(lambda: not checkout.leftovers(pids))
        assert checkout.leftovers(pids) == []


def test_ctrl_c_logs_the_cancel_of_the_agents_one_message_and_leaves(checkout, provider):
    checkout.use(provider)
    provider.hold("Once")
    with Terminal(checkout.script, "--agent", "wait", env=checkout.env) as terminal:
        terminal.expect("Once")
        pids = running_instance(terminal.process.pid)
        terminal.type(CTRL_C)
        assert terminal.wait() == 130 and "the task was cancelled" in terminal.shown
    assert History(checkout.local / "agent/log").events("cancelled")[-1]["task"]
    assert checkout.leftovers(pids) == []


def test_help_after_agent_starts_nothing(checkout):
    assert checkout.run("--agent", "--help").stdout.startswith("usage: auto/run")
    assert not checkout.local.exists()
