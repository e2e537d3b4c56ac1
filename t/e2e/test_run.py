"""auto/run, in a checkout of its own whose build is the binary under test."""

import contextlib
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from fakes import DEADLINE
from fakes.script import HttpError
from harness import BINARY, ROOT, every_provider, procfs
from harness.history import History
from harness.process import environment
from harness.process_log import SANITIZER_REPORT
from harness.terminal import CTRL_C, Terminal
from harness.waiting import becomes_true


class Checkout:
    """Its paths hold characters that a shell or a configuration file could take amiss."""

    def __init__(self, directory):
        self.dir = directory
        self.root = directory / 'my "tight\\beam" $HOME'
        self.temp = directory / "t m p"
        self.local = self.root / "local"
        self.script = self.root / "auto/run"
        self.env = {"TMPDIR": str(self.temp)}
        self.temp.mkdir()
        shutil.copytree(ROOT / "auto", self.root / "auto")
        (self.root / "objs").mkdir()
        (self.root / "objs/tightbeam").symlink_to(BINARY)
        (self.root / "Makefile").write_text("all:\n")

    def use(self, provider):
        prefix = provider.name.upper()
        self.env[f"{prefix}_API_KEY"] = provider.api_key
        self.env[f"{prefix}_BASE_URL".replace("GEMINI", "GOOGLE_GEMINI")] = provider.base_url

    def stand_in(self, path, script):
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)

    @contextlib.contextmanager
    def start(self, *args):
        with subprocess.Popen(
            [self.script, *args], env=environment(self.env), cwd=self.dir, encoding="utf-8",
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def run(self, *args, stdin=""):
        with self.start(*args) as process:
            stdout, stderr = process.communicate(stdin, DEADLINE)
        assert not SANITIZER_REPORT.search(stderr), stderr
        return subprocess.CompletedProcess(args, process.returncode, stdout, stderr)

    def files_holding(self, text):
        files = [path for path in self.dir.rglob("*") if path.is_file() and not path.is_symlink()]
        return [path for path in files if text.encode() in path.read_bytes()]

    def leftovers(self, pids=()):
        return [procfs.title(pid) for pid in pids if procfs.is_alive(pid)] + os.listdir(self.temp)


@pytest.fixture
def checkout(sandbox):
    checkout = Checkout(sandbox.dir)
    yield checkout
    for log in sandbox.dir.rglob("tightbeam.log"):
        assert not SANITIZER_REPORT.search(log.read_text()), log.read_text()


def family(ancestor):
    """The process and its descendants, in whatever session they are."""
    parents = {}
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(OSError):
            parents[pid] = int(procfs.read(pid, "stat").rpartition(b") ")[2].split()[1])
    found = [ancestor]
    for pid in found:
        found += [child for child, parent in parents.items() if parent == pid]
    return found


def running_instance(script_pid):
    pids = family(script_pid)
    assert "tightbeam: llm job main" in map(procfs.title, pids)
    return pids


def test_without_a_key_it_echoes_and_says_so(checkout):
    done = checkout.run("hello", "there")
    assert done.returncode == 0, done.stderr
    assert "using the echo provider" in done.stderr
    question, answer = History(checkout.local / "log").texts()
    assert question == "hello there" and question in answer
    assert done.stdout == answer + "\n"
    assert "info master: ready" in (checkout.local / "tightbeam.log").read_text()
    assert checkout.leftovers() == []


@every_provider
def test_a_key_picks_its_provider_and_history_persists(checkout, provider):
    checkout.use(provider)
    checkout.env["TIGHTBEAM_LOCAL_DIR"] = "kept here"
    done = checkout.run("one")
    assert (done.returncode, done.stdout) == (0, "OK\n"), done.stderr
    defaults = {
        "anthropic": "claude-sonnet-4-6", "openai": "gpt-4.1", "gemini": "gemini-flash-latest",
    }
    assert provider.last.model == defaults[provider.name]

    checkout.env["TIGHTBEAM_MODEL"] = provider.dialect.model
    assert checkout.run("--system", "Be brief", stdin="two\n").stdout == "OK\n"
    assert (provider.last.model, provider.last.system) == (provider.dialect.model, "Be brief")
    assert provider.last.dialogue == [("user", "one"), ("assistant", "OK"), ("user", "two")]
    assert History(checkout.dir / "kept here/log").texts() == ["one", "OK", "two", "OK"]


def test_the_key_is_in_one_private_file_and_nowhere_else(sandbox, checkout, provider):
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
    with checkout.start("hi") as process:
        reply.wait_request()
        pids = running_instance(process.pid)
        for pid in pids:
            # Only root may look into a process that has made itself undumpable.
            with contextlib.suppress(PermissionError):
                shown = procfs.read(pid, "cmdline") + procfs.read(pid, "environ")
                for fake in fakes:
                    assert fake.api_key.encode() not in shown, procfs.title(pid)
        [key_file] = checkout.files_holding(provider.api_key)
        assert key_file.stat().st_mode & 0o777 == 0o600
        assert key_file.parents[1].stat().st_mode & 0o777 == 0o700
        reply.finish("lo")
        assert process.wait(DEADLINE) == 0
        assert checkout.leftovers(pids) == []
    assert len(list(checkout.dir.glob("*.seen"))) == 3
    assert not any(checkout.files_holding(fake.api_key) for fake in fakes)


def test_an_error_fails_the_script(checkout, provider):
    checkout.use(provider)
    provider.reply(HttpError(529, "Overloaded"))
    done = checkout.run("hi")
    assert (done.returncode, done.stdout) == (1, "")
    assert "error 529" in done.stderr
    assert checkout.leftovers() == []


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_nothing_behind(checkout, provider, number):
    checkout.use(provider)
    reply = provider.hold("Hel")
    with checkout.start("hi") as process:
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


def test_a_second_run_on_one_history_says_why_it_cannot_start(checkout, provider):
    checkout.use(provider)
    reply = provider.hold()
    with checkout.start("first") as first:
        reply.wait_request()
        second = checkout.run("second")
        assert (second.returncode, second.stdout) == (1, "")
        assert "TIGHTBEAM_LOCAL_DIR" in second.stderr
        reply.finish("Done")
        assert first.communicate(timeout=DEADLINE)[0] == "Done\n"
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
