"""The output and the exit status of each command of tightbeam-daemon."""

import json
import re

import pytest

from fakes import DEADLINE, images
from fakes.script import HttpError
from harness.process import run
from harness.socket_client import image, text, user
from harness.terminal import CTRL_D

ESCAPE = "\x1b]0;title\x07"


def outcome(command):
    stdout, stderr = command.communicate(timeout=DEADLINE)
    return command.returncode, stdout, stderr


def failure(done):
    """The reason."""
    assert done.returncode == 1 and done.stderr.splitlines()[-1].startswith("tightbeam: "), done
    return done.stderr


def test_send_streams_the_bytes_and_ends_in_two_newlines(daemon, runtime, provider):
    reply = provider.hold("Hel")
    with daemon.spawn("send", "two", "words") as command:
        assert runtime.human_message() == [text("two words")]
        runtime.start_turn(user("two words"))
        assert command.stdout.read(3) == "Hel"
        reply.finish("lo" + ESCAPE)
        assert outcome(command) == (0, f"lo{ESCAPE}\n\n", "")


def test_sends_options_count_only_before_the_text(daemon, runtime):
    png, gif = daemon.dir / "a.png", daemon.dir / "b.png"
    png.write_bytes(images.png())
    gif.write_bytes(images.GIF)
    pictures = [image(images.png()), image(images.GIF, "image/gif")]
    for args, content in [
        (["--image", png, "--image", gif, "Look"], [text("Look"), *pictures]),
        (["--image", png], pictures[:1]),
        (["say", "--image", "x"], [text("say --image x")]),
        (["--", "--image", "x"], [text("--image x")]),
        ([f"--image={png}", "--", "-h"], [text("-h"), pictures[0]]),
        (["explain", "ls", "--help"], [text("explain ls --help")]),
        (["--", "-"], [text("-")]),
        (["-", "milk"], [text("- milk")]),
        (["-5", "degrees"], [text("-5 degrees")]),
        (["-v does what?"], [text("-v does what?")]),
        (["---\ntitle: x"], [text("---\ntitle: x")]),
        ([b"caf\xe9"], [text("caf\ufffd")]),
    ]:
        with daemon.spawn("send", *args) as command:
            received = runtime.human_message()
            runtime.turn(user(received))
            assert received == content and outcome(command) == (0, "OK\n\n", "")


def test_send_reads_stdin_for_a_dash_or_for_no_text(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    for args, typed, sent in [
        (["-"], "--help\n$HOME\n\n", "--help\n$HOME"),
        ([], "piped\n", "piped"),
        (["--"], "\ufeffsaved on Windows\r\n", "saved on Windows"),
        (["words"], "not read", "words"),
    ]:
        done = daemon.run("send", *args, stdin=typed)
        assert (done.returncode, done.stdout, done.stderr) == (0, "OK\n\n", "")
        assert provider.last.dialogue[-1] == ("user", sent)
    with daemon.terminal("send", "-") as send:
        send.type("typed\r" + CTRL_D)
        assert send.wait() == 0 and provider.last.dialogue[-1] == ("user", "typed")


def test_send_with_only_an_image_leaves_stdin_unread(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    (picture := sandbox.dir / "a.png").write_bytes(images.png())
    for args, is_read in ([], False), (["-"], True):
        assert daemon.run("send", "--image", picture, *args, stdin="b.png\n").returncode == 0
        assert (("user", "b.png") in provider.last.dialogue) == is_read


def test_send_sends_nothing_that_was_mistyped(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    for args in (["--no-wait", "x"], ["--imgae", "a.png", "x"], ["-i", "a.png"], ["-image", "a"],
                 ["--image"], ["--help=x"]):
        assert "nothing was sent" in failure(daemon.run("send", *args, stdin="piped"))
    for args in ([], ["-"], ["--"], [""], [" ", " "]):
        assert "needs a message" in failure(daemon.run("send", *args, stdin=" \n"))
    assert "standard input" in failure(daemon.run("send", "-", stdin="\0\1\2\0\0"))
    assert "16 MiB; send less" in failure(daemon.run("send", stdin="x" * (17 << 20)))
    with daemon.terminal("send") as send:
        assert send.wait() == 1 and "needs a message" in send.shown
    assert provider.requests == []


def test_every_command_has_help_and_refuses_what_it_does_not_know(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    usage = daemon.run("--help").stdout
    commands = re.findall(r"tightbeam-daemon ([a-z]+)", usage)
    assert {"send", "cancel", "watch", "logs", "reset"} <= set(commands)
    for command in commands:
        for flag in "-h", "--help":
            done = daemon.run(command, flag)
            assert (done.returncode, done.stdout, done.stderr) == (0, usage, "")
        for flag in "-Z", "--nonsense":
            done = daemon.run(command, flag)
            assert (done.returncode, done.stdout) == (1, "")
            assert re.match(f"tightbeam: .* option .*{flag[1:]}", done.stderr)
    for command in set(commands) - {"send"}:
        for args in ["-"], ["word"], ["--", "--help"]:
            done = daemon.run(command, *args)
            assert (done.returncode, done.stdout, done.stderr) == (1, "", usage)
    assert provider.requests == [] and not daemon.history().path.exists()
    assert daemon.run("send", "--", "Hi").returncode == 0
    for command in "cancel", "check", "status", "reset", "logs", "version":
        assert daemon.run(command, "--").returncode == 0


def test_the_runtime_has_help_and_names_the_argument_that_is_wrong(sandbox):
    env, usage = sandbox.daemon().env, run("-h").stdout
    for args in ["bash", "--help"], ["bash", "-h"], ["--help"], ["-h"]:
        done = run("--tools", *args, env=env)
        assert (done.returncode, done.stdout, done.stderr) == (0, usage, "")
    for args in ["bash", "-"], ["bash", "-xy"], ["bash", "--", "-h"], ["--tls"], ["bash", "--no"]:
        done = run("--tools", *args, env=env)
        assert done.returncode == 2 and done.stderr.splitlines()[0].endswith(f'"{args[-1]}"')


def test_send_says_why_it_cannot(sandbox):
    daemon = sandbox.daemon()
    assert f"cannot connect to {daemon.socket_path}" in failure(daemon.run("send", "Hi"))
    daemon.start()
    assert failure(daemon.run("send", "Hi")) == "tightbeam: runtime not connected\n"
    assert "needs a message" in failure(daemon.run("send"))
    path = daemon.dir / "picture.png"
    assert "No such file" in failure(daemon.run("send", "--image", path, "Hi"))
    path.write_text("no picture")
    assert "is not a PNG" in failure(daemon.run("send", "--image", path, "Hi"))
    path.write_bytes(images.png().ljust(12 << 20, b"\0"))
    assert "too large" in failure(daemon.run("send", "--image", path, "Hi"))


@pytest.mark.parametrize("event, reason", [
    ("failure", "error 403: "), ("hang-up", "agent disconnected"), ("kill", "the daemon went away"),
])
def test_send_fails_if_the_reply_does_not_end(daemon, runtime, provider, event, reason):
    provider.reply(HttpError(403, "Denied" + ESCAPE))
    with daemon.spawn("send", "Hi") as command:
        content = runtime.human_message()
        if event == "failure":
            runtime.turn(user(content))
        elif event == "hang-up":
            runtime.close()
        else:
            daemon.kill_worker("server")
        status, stdout, stderr = outcome(command)
    assert (status, stdout) == (1, "")
    assert stderr.startswith("tightbeam: " + reason) and "\x1b" not in stderr


def test_on_a_terminal_no_text_drives_it(daemon, runtime, provider):
    daemon.sent("First")
    provider.reply(f"a{ESCAPE}b", when="Second")
    with daemon.terminal("send", "Second") as send:
        send.expect("the message waits its turn")
        runtime.answer(), runtime.answer()
        assert send.wait() == 0
    with daemon.terminal("logs") as logs:
        assert logs.wait() == 0
    for shown in (send.shown, logs.shown):
        assert "title" in shown and ESCAPE[:2] not in shown and '"role"' not in shown


def test_logs_prints_the_file_and_fails_without_one(daemon, runtime):
    assert f"cannot read {daemon.history().path}" in failure(daemon.run("logs"))
    daemon.exchange(runtime, "x" * 100_000)
    daemon.quit()
    done = daemon.run("logs")
    assert (done.returncode, done.stdout) == (0, daemon.history().path.read_text())


def test_logs_follows_from_before_the_first_turn_and_over_a_restart(daemon, runtime):
    with daemon.spawn("logs", "-f") as piped, daemon.terminal("logs", "--follow") as shown:
        try:
            assert "waiting for it" in piped.stderr.readline()
            daemon.exchange(runtime, "Before")
            shown.expect("Before")
            daemon.quit()
            daemon.exchange(daemon.start().runtime(), "After")
            shown.expect("After")
            log = daemon.history().path.read_text()
            assert piped.stdout.read(len(log)) == log and '"role"' not in shown.shown
            piped.stdout.close()
            assert piped.wait(DEADLINE) == 0
        finally:
            piped.kill()


def test_check_passes_without_connecting(sandbox, provider):
    daemon = sandbox.daemon(provider)
    done = daemon.run("check")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(f"{daemon.credentials().path}\n  ok\n")
    assert provider.requests == []


@pytest.mark.parametrize("key, value", [
    ("api-key", ""), ("model", None), ("provider", "nobody"), ("max-tokens", "many"),
    ("ca.crt", "no certificate"),
])
def test_a_bad_credential_fails_check_and_start(sandbox, provider, key, value):
    daemon = sandbox.daemon(provider)
    daemon.credentials().set(key, value)
    check, start = failure(daemon.run("check")), failure(daemon.run("start"))
    assert check.startswith("  FAIL ") and not daemon.socket_path.exists()
    for stderr in (check, start):
        assert str(daemon.credentials().path / key) in stderr and provider.api_key not in stderr


def test_start_fails_where_it_cannot_make_the_socket(sandbox):
    daemon = sandbox.daemon()
    daemon.socket_path.parent.write_text("a file")
    done = daemon.run("start")
    assert done.returncode == 1 and str(daemon.socket_path.parent) in done.stderr


def test_status_and_reset(daemon, runtime, provider):
    daemon.exchange(runtime, "Before")
    assert "default" in daemon.run("status").stdout
    workers = json.loads(daemon.run("status", "--json").stdout)["workers"]
    assert daemon.worker_pid("server") in [worker["pid"] for worker in workers]
    assert daemon.run("reset").returncode == 0
    daemon.exchange(runtime, "After")
    assert provider.last.dialogue == [("user", "After")]
    daemon.quit()
    assert "running" in failure(daemon.run("status"))


def test_version_and_usage(sandbox):
    daemon = sandbox.daemon()
    done = daemon.run("version")
    assert done.returncode == 0 and done.stdout.split()[0] == "tightbeam-daemon"
    assert done.stdout.split()[1] in run("-v").stdout.split()
    assert daemon.run("--version").stdout == daemon.run("-v").stdout == done.stdout
    for args in ([], ["dance"], ["start", "now"]):
        done = daemon.run(*args)
        assert (done.returncode, done.stdout) == (1, "") and done.stderr.startswith("usage:")
    assert daemon.run("--help").stdout == done.stderr
