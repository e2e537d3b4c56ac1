"""The output and the exit status of each command of tightbeam-daemon."""

import json

import pytest

from fakes import DEADLINE, images
from fakes.script import HttpError
from harness.process import run
from harness.socket_client import image, text, user
from harness.terminal import Terminal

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
        (["--no-wait", "x"], [text("--no-wait x")]),
        ([b"caf\xe9"], [text("caf\ufffd")]),
    ]:
        with daemon.spawn("send", *args) as command:
            received = runtime.human_message()
            runtime.turn(user(received))
            assert received == content and outcome(command) == (0, "OK\n\n", "")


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
    with Terminal(daemon.binary, "send", "Second", env=daemon.env) as send:
        send.expect("the message waits its turn")
        runtime.answer(), runtime.answer()
        assert send.wait() == 0
    with Terminal(daemon.binary, "logs", env=daemon.env) as logs:
        assert logs.wait() == 0
    for shown in (send.shown, logs.shown):
        assert "title" in shown and ESCAPE[:2] not in shown and '"role"' not in shown


def test_logs_prints_the_file_and_fails_without_one(daemon, runtime):
    assert f"cannot read {daemon.history().path}" in failure(daemon.run("logs"))
    daemon.exchange(runtime, "x" * 100_000)
    daemon.quit()
    done = daemon.run("logs")
    assert (done.returncode, done.stdout) == (0, daemon.history().path.read_text())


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
    for args in ([], ["dance"], ["start", "now"]):
        done = daemon.run(*args)
        assert (done.returncode, done.stdout) == (1, "") and done.stderr.startswith("usage:")
    assert daemon.run("--help").stdout == done.stderr
