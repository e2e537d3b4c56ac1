"""The runtime's four tools."""

import functools
import os
import re
import resource
import shutil
import signal
import subprocess

import pytest

from fakes.script import ToolCall
from harness import BINARY, procfs
from harness.process import environment
from harness.real_runtime import (
    CONNECTED, Gate, bash, list_directory, logged_results, read_file, run_calls, write_file,
    write_files,
)
from harness.waiting import becomes_true

MARKER = r"\n\[\.\.\.truncated (\d+) characters\.\.\.\]\n"


@pytest.fixture
def real(sandbox, daemon):
    return sandbox.real_runtime(daemon)


@pytest.fixture
def call(daemon, provider):
    return lambda *calls: run_calls(daemon, provider, *calls)


def wait_gone(pid):
    assert becomes_true(lambda: not procfs.is_alive(int(pid)))


def test_what_bash_returns(real, call, provider):
    cases = {
        "echo out": ("out\nexit code: 0", False),
        "printf out; printf err >&2; exit 3": ("outstderr:\nerrexit code: 3", True),
        "kill -TERM $$": ("exit code: -1", True),
        "cat; echo $0": ("bash\nexit code: 0", False),
        "source /dev/null && [[ a == ? ]] && echo x/{a,b}": ("x/a x/b\nexit code: 0", False),
        "-x 2>/dev/null": ("exit code: 127", True),
        "read -r line; echo $?": ("1\nexit code: 0", False),
        r"printf 'a\0b\377\342\202'": ("a\0b\ufffd\ufffd\ufffdexit code: 0", False),
        "exec >&- 2>&-; exit 4": ("exit code: 4", True),
        "yes | head -1": ("y\nexit code: 0", False),
        "#" * 131_071: ("exit code: 0", False),
        "#" * 131_072: ("the command reaches the limit of 128 KiB; put it in a file", True),
    }
    assert call(*map(bash, cases)) == list(cases.values())
    blocks = provider.last.body["messages"][-1]["content"]
    assert [block.get("is_error", False) for block in blocks] == [bad for _, bad in cases.values()]


def test_without_bash_the_description_says_sh(sandbox, daemon, provider, call):
    (sandbox.dir / "bin").mkdir()
    for program in "sh", "setpriv":  # The harness starts the runtime with setpriv.
        (sandbox.dir / "bin" / program).symlink_to(shutil.which(program))
    for path, shell in (f"{sandbox.dir}/bin", "sh"), (f"{sandbox.dir}/bin::/bin", "bash"):
        daemon.env["PATH"] = path
        real = sandbox.real_runtime(daemon)
        assert call(bash("echo $0")) == [(f"{shell}\nexit code: 0", False)]
        assert f" with {shell} -c" in provider.last.tools[0][1]
        real.signal(signal.SIGTERM)
        assert real.wait() == 0


@pytest.mark.parametrize("letter", ["語", "😀"])
def test_the_limit_counts_characters(sandbox, real, call, letter):
    write_files(sandbox.dir, {"fits": letter * 30_000, "long": letter * 200_000})
    fits, long, both = (text for text, _ in call(
        read_file(sandbox.dir / "fits"), read_file(sandbox.dir / "long"),
        bash(f"cat {sandbox.dir}/long; cat {sandbox.dir}/long >&2"),
    ))
    assert fits == letter * 30_000
    for text, total in (long, 200_000), (both, 400_000 + len("stderr:\nexit code: 0")):
        head, count, tail = re.split(MARKER, text)
        assert len(text) == 30_000 and len(head + tail) + int(count) == total
        assert set(head + tail.removesuffix("exit code: 0")) == {letter}


def test_a_command_inherits_nothing_of_the_runtime(sandbox, daemon, call, monkeypatch):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (777, limits[1]))
    try:
        with open("/dev/zero") as inherited, monkeypatch.context() as patch:
            popen = functools.partial(subprocess.Popen, pass_fds=[inherited.fileno()])
            patch.setattr(subprocess, "Popen", popen)
            sandbox.real_runtime(daemon)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    results = call(
        bash("ls /proc/$$/fd; readlink /proc/$$/fd/0; ulimit -n"),
        bash("exec grep -E '^Sig(Blk|Ign)' /proc/self/status"),
        bash("cut -d' ' -f1,5 /proc/$$/stat"),
    )
    descriptors, signals, ids = (text.split()[:-3] for text, _ in results)
    assert descriptors == ["0", "1", "2", "/dev/null", "777"]
    standard = (1 << 31) - 1  # glibc keeps the next two for itself.
    assert [int(mask, 16) & standard for mask in signals[1::2]] == [0, 0]
    assert ids[0] == ids[1]


def test_calls_take_effect_in_the_order_given(sandbox, real, call):
    file, made = sandbox.dir / "file", sandbox.dir / "made"
    letters = "abcdefghijklmnopqrst"
    results = call(
        write_file(file, letters), *(bash(f"sed -i s/{x}/{x.upper()}/ {file}") for x in letters),
        read_file(file), bash(f"mkdir {made}"), list_directory(made),
        write_file(made / "x", "new"), bash(f"cat {made}/x"),
    )
    assert not any(is_error for _, is_error in results)
    assert (results[-5][0], results[-1][0]) == (letters.upper(), "new" + "exit code: 0")


@pytest.mark.parametrize("flag, asked", [("0.3", 500), ("600", 0.3), ("600", "0.3")])
def test_a_timeout_ends_the_whole_group(sandbox, daemon, call, flag, asked):
    sandbox.real_runtime(daemon, "--bash-timeout", flag)
    ((text, is_error),) = call(bash("trap '' TERM; sleep 600 & echo $!; wait", timeout=asked))
    child, rest = text.split("\n", 1)
    assert (rest, is_error) == ("exit code: -1\nkilled after the timeout of 0.3 s", True)
    wait_gone(child)


def test_a_timeout_ends_a_child_in_a_group_of_its_own(real, call):
    ((text, _),) = call(bash("timeout 600 sh -c 'echo $$; exec sleep 600'; true", timeout=0.3))
    wait_gone(text.split()[0])


def test_a_cancel_keeps_the_output_so_far_and_starts_no_call(sandbox, daemon, provider, real):
    os.mkfifo(fifo := sandbox.dir / "fifo")
    # The cat leaves the command's session, and so holds its pipes until the test closes the FIFO.
    stubborn = f"trap '' TERM; echo begun; setsid cat {fifo} & sleep 600"
    provider.reply(bash("echo one"), bash(stubborn), write_file(sandbox.dir / "late"))
    daemon.sent("Go")
    with fifo.open("w"):
        assert daemon.run("cancel").returncode == 0
        assert logged_results(daemon) == [
            ("one\nexit code: 0", False),
            ("begun\nexit code: -1\nkilled because the task was cancelled", True),
            ("Not run: the task was cancelled.", True),
        ]
    assert not (sandbox.dir / "late").exists()


def test_a_child_in_the_background_lives_on_and_may_print(sandbox, real, call):
    os.mkfifo(fifo := sandbox.dir / "fifo")
    child = f"timeout 60 cat {fifo} && seq 100000 && touch {sandbox.dir}/done"
    assert call(bash(f"({child}) & echo left")) == [("left\nexit code: 0", False)]
    fifo.write_text("go")
    assert becomes_true((sandbox.dir / "done").exists)


def test_endless_output_keeps_its_head_and_tail(real, call):
    ((text, _),) = call(bash("echo start; yes; echo never", timeout=0.5))
    head, count, tail = re.split(MARKER, text)
    assert len(text) == 30_000 and int(count) > 1_000_000
    assert head.startswith("start\ny\n") and tail.endswith("timeout of 0.5 s")
    assert len(head) == (len(head) + len(tail)) * 2 // 5
    if b"libasan" not in procfs.read(real.pid, "maps"):
        assert int(re.search(rb"VmHWM:\s+(\d+)", procfs.read(real.pid, "status"))[1]) < 40_000


def test_the_results_fit_a_frame_whatever_the_limit(sandbox, daemon, provider):
    sandbox.real_runtime(daemon, "--max-output-chars", "1000000000")
    provider.reply(*[bash("head -c 400000 /dev/zero")] * 70)
    sender = daemon.sender()
    sender.send("Go")
    assert sender.reply().error["code"] == 400
    assert "prompt is too long" in provider.refusals.pop().message
    results = logged_results(daemon)
    assert len(results) == 70
    assert all(len(text) > 35_000 and text.endswith("\0exit code: 0") for text, _ in results)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_the_running_commands(sandbox, daemon, provider, real, number):
    gate = Gate(sandbox.dir)
    provider.reply(gate.call)
    sender = daemon.sender()
    sender.send("Go")
    (shell,) = gate.runs()
    real.signal(number)
    assert real.wait() == 0
    assert becomes_true(lambda: not procfs.session_members(shell))
    assert sender.reply().error["message"] == "agent disconnected"


def test_as_the_first_process_it_reaps_orphans(daemon, call):
    unshare = ["unshare", "--map-root-user", "--pid", "--kill-child"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("this user cannot make a pid namespace")
    write_files(daemon.dir, {"etc/agent/a.md": "Hi"})
    command = [*unshare, BINARY, "--tools", "bash"]
    with subprocess.Popen(command, env=environment(daemon.env)) as outer:
        try:
            daemon.log.wait(CONNECTED)
            script = "echo $PPID; o=$(sleep 0 & echo $!); while kill -0 $o 2>&-; do :; done"
            assert call(bash(script, timeout=5)) == [("1\nexit code: 0", False)]
        finally:
            outer.kill()


def test_the_file_tools(sandbox, real, call):
    work = sandbox.dir / "work"
    write_files(work, {"b": "longer than what replaces it", ".a": "", "Z/x": "", "bad": b"a\xc3"})
    assert call(
        write_file(work / "b", "é\0\r\n"), read_file(work / "b"), read_file(work / ".a"),
        write_file(work / "$(c) *", ""), list_directory(work), read_file("/proc/sys/kernel/ostype"),
    ) == [(text, False) for text in (
        f"wrote 5 bytes to {work}/b", "é\0\r\n", "", f"wrote 0 bytes to {work}/$(c) *",
        "$(c) *\n.a\nZ\nb\nbad", "Linux\n",
    )]
    os.mkfifo(work / "fifo")
    cases = [
        (read_file, "read", work / "none", "No such file or directory"),
        (read_file, "read", work, "Is a directory"),
        (read_file, "read", work / "bad", "it is not valid UTF-8"),
        (read_file, "read", work / "fifo", "it is not a regular file"),
        (read_file, "read", "/dev/zero", "it is not a regular file"),
        (write_file, "write", work / "b/x", "Not a directory"),
        (write_file, "write", work, "Is a directory"),
        (write_file, "write", f"{work}/none/", "Is a directory"),
        (write_file, "write", "/dev/null", "it is not a regular file"),
        (write_file, "write", work / "fifo", "it is not a regular file"),
        (list_directory, "list", work / "none", "No such file or directory"),
        (list_directory, "list", work / "fifo", "Not a directory"),
    ]
    assert call(*(tool(path) for tool, _, path, _ in cases)) == [
        (f"failed to {verb} {path}: {cause}", True) for _, verb, path, cause in cases
    ]


@pytest.mark.parametrize("ending", ["", "a", "ab"])
def test_a_huge_file_is_read_at_its_ends_and_cut_between_characters(sandbox, real, call, ending):
    with open(sandbox.dir / "huge", "wb") as file:
        file.write("€".encode() * 6_000_000)
        file.seek(1 << 36)
        file.write(("€" * 50_000 + ending).encode())
        size = file.tell()
    ((text, is_error),) = call(read_file(sandbox.dir / "huge"))
    head, count, tail = re.split(MARKER, text)
    assert not is_error and len(text) == 30_000
    assert set(head + tail.removesuffix(ending)) == {"€"} and tail.endswith(ending)
    characters = size - 2 * 6_050_000
    assert characters <= len(head + tail) + int(count) < size - 11_000_000


def test_calls_that_cannot_run(sandbox, daemon, provider, call):
    real = sandbox.real_runtime(daemon, tools="write_file, browse,read_file,,read_file")
    real.log.wait('warn runtime: --tools: ignoring the unknown tool "browse"')
    path = sandbox.dir / "made"
    assert call(
        bash(f"touch {path}"), ToolCall("browse"), ToolCall("read_file"),
        ToolCall("write_file", {"path": str(path), "content": 1}), write_file(f"{path}\0x"),
    ) == [(text, True) for text in (
        "tool not enabled: bash", "unknown tool: browse", "missing required parameter: path",
        "missing required parameter: content", "parameter holds a NUL character: path",
    )]
    assert not path.exists()
    assert [(name, schema["required"]) for name, _, schema in provider.last.tools] == [
        ("write_file", ["path", "content"]), ("read_file", ["path"])
    ]
