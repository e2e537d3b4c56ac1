"""`tightbeam chat`, from a script and at a terminal."""

import contextlib
import fcntl
import os
import select
import re
import signal
import subprocess
import termios

import pytest

from fakes import DEADLINE
from fakes.images import GIF, png
from fakes.script import Cut, Finish, HttpError, ToolCall
from harness import BINARY
from harness.contract import pb, tool
from harness.process import environment, run
from harness.terminal import CTRL_C, Terminal
from harness.waiting import becomes_true

LEFT, UP, BACKSPACE, CTRL_A, CTRL_W = "\x1b[D", "\x1b[A", "\x7f", "\x01", "\x17"


def chat(controller, *args, **options):
    return run("chat", "--controller", controller.address, *args, **options)


def at_terminal(controller, *args, env=None):
    return Terminal(BINARY, "chat", "--controller", controller.address, *args, env=env)


@contextlib.contextmanager
def started(controller, *args, stdout=subprocess.PIPE):
    with subprocess.Popen(
        [BINARY, "chat", "--controller", controller.address, *args], env=environment(), bufsize=0,
        stdin=subprocess.DEVNULL, stdout=stdout, stderr=subprocess.PIPE,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def next_output(process):
    assert select.select([process.stdout], [], [], DEADLINE)[0], "nothing was written"
    return process.stdout.read(4096)


def pasted(text):
    return f"\x1b[200~{text}\x1b[201~"


def sent(provider):
    """The newest block of each request."""
    return [request.dialogue[-1][1] for request in provider.requests]


def test_words_are_one_message_and_stdout_is_the_answer_alone(controller, provider):
    provider.reply("Hel", "lo ✓")
    done = chat(controller, "say", "héllo", "--", "-n")
    assert (done.returncode, done.stdout, done.stderr) == (0, "Hello ✓\n", "")
    assert sent(provider) == ["say héllo -n"]


def test_piped_input_is_one_message(controller, provider):
    done = run("chat", stdin="one\n\ntwo\n", env={"TIGHTBEAM_CONTROLLER_ADDR": controller.address})
    assert (done.returncode, done.stdout) == (0, "OK\n")
    assert sent(provider) == ["one\n\ntwo"]


def test_a_lone_dash_means_stdin_unless_it_follows_two(controller, provider):
    for args, message in (["-"], "piped"), (["--", "-"], "-"):
        assert run("chat", "--controller", controller.address, *args, stdin="piped").returncode == 0
        assert provider.last.dialogue[-1] == ("user", message)


def test_piped_input_may_be_a_file_from_windows(controller, provider):
    command = ("chat", "--controller", controller.address)
    done = run(*command, stdin="hi\r\n".encode("utf-16-le").decode())
    assert done.returncode == 1 and "input holds NUL bytes, as UTF-16" in done.stderr
    assert run(*command, stdin="\ufeffone\r\ntwo\r\n").returncode == 0
    assert sent(provider) == ["one\r\ntwo"]


@pytest.mark.parametrize("deltas, shown", [
    (["a\n"], "a\n"),
    (["a\n", "\n", "\n"], "a\n"),
    (["a\n\n", "\nb"], "a\n\n\nb\n"),
    (["\x1b[2J\ta"], "\x1b[2J\ta\n"),
])
def test_a_pipe_gets_the_text_as_it_is_with_one_last_newline(controller, provider, deltas, shown):
    provider.reply(*deltas)
    assert chat(controller, "hi").stdout == shown


def test_the_answer_streams(controller, provider):
    reply = provider.hold("Hel")
    with started(controller, "hi") as process:
        assert next_output(process) == b"Hel"
        reply.finish("lo")
        assert process.communicate(timeout=DEADLINE) == (b"lo\n", b"")
        assert process.returncode == 0


def test_options_reach_the_turn(sandbox, controller, provider):
    (sandbox.dir / "a.jpg").write_bytes(png())
    (sandbox.dir / "b").write_bytes(GIF)
    done = chat(
        controller, "--conversation", "c", "--model", "main", "--system", "Be brief",
        "--image", sandbox.dir / "a.jpg", "--image", sandbox.dir / "b", "look",
    )
    assert done.returncode == 0, done.stderr
    assert provider.last.system == "Be brief"
    assert provider.last.dialogue == [
        ("image", "image/png", png()), ("image", "image/gif", GIF), ("user", "look"),
    ]
    assert controller.history("c").texts() == ["look", "OK"]


def test_equal_messages_are_separate_turns(controller, provider):
    chat(controller, "again")
    chat(controller, "again")
    assert len({turn["request_id"] for turn in controller.history().events("turn")}) == 2
    assert sent(provider) == ["again", "again"]


def test_tool_calls_and_a_cut_answer_are_told_on_stderr(controller, provider, agent):
    agent.ask("hi", tools=[tool()])
    provider.reply("Looking", ToolCall("bash", {"command": "ls"}))
    done = chat(controller, "list")
    assert (done.returncode, done.stdout) == (0, "Looking\n")
    assert 'tightbeam: the model called the tool bash with {"command":"ls"}' in done.stderr

    provider.reply("Once", Finish("max_tokens"))
    done = chat(controller, "a story")
    assert (done.returncode, done.stdout) == (0, "Once\n")
    assert "max_tokens" in done.stderr


def test_an_error_has_its_code_message_and_delay(controller, provider):
    provider.reply(HttpError(429, "Slow \x1b[2Jdown", {"retry-after": "70"}))
    done = chat(controller, "hi")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("tightbeam: error 429: ")
    assert done.stderr.endswith("Slow \\x1b[2Jdown (retry in 70 s)\n")
    assert len(provider.requests) == 1


def test_a_cut_stream_fails_after_what_came(controller, provider):
    provider.reply("Hel", Cut())
    done = chat(controller, "hi")
    assert (done.returncode, done.stdout) == (1, "Hel\n")
    assert done.stderr.startswith("tightbeam: error 502: ")


def test_a_refused_request_has_its_status(controller):
    done = chat(controller, "--model", "nope", "hi")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("tightbeam: FAILED_PRECONDITION: ") and "main" in done.stderr


def test_an_unreachable_controller_is_named_with_the_remedy(sandbox):
    for address in sandbox.free_address(), f"unix:{sandbox.dir}/none":
        done = run("chat", "--controller", address, "hi")
        assert (done.returncode, done.stdout) == (1, "")
        assert done.stderr.startswith(f"tightbeam: the controller at {address} is unavailable")
        assert "tightbeam -c FILE" in done.stderr


@pytest.mark.parametrize("args, status, complaint", [
    (["--modle", "m"], 2, "modle"),
    (["--model"], 2, "requires an argument"),
    (["--image", "/nonexistent.png", "hi"], 2, "cannot read /nonexistent.png"),
    (["--image", __file__, "hi"], 2, "is not a PNG, JPEG, GIF or WebP image"),
    (["--image", "/dev/zero", "hi"], 2, "larger than the limit"),
    (["--controller", "nowhere", "hi"], 1, "write HOST:PORT or unix:PATH"),
    (["--token-file", "/dev/null", "hi"], 1, "holds no token"),
    (["--ca-file", "/dev/null", "hi"], 1, "holds no certificate"),
    ([" "], 1, "nothing to send"),
    ([], 1, "nothing to send"),
])
def test_bad_arguments_are_refused(sandbox, args, status, complaint):
    done = run("chat", "--controller", sandbox.free_address(), *args)
    assert (done.returncode, done.stdout) == (status, "")
    assert done.stderr.startswith("tightbeam: ") and complaint in done.stderr


def test_help_goes_to_stdout():
    done = run("chat", "-h")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("usage: tightbeam chat")


def test_token_and_tls(sandbox, authority, other_authority):
    token = sandbox.dir / "token"
    token.write_text("a-token-for-the-chat\n")
    controller = sandbox.controller(changes={
        "grpc.token_file": token, "grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key,
    }).start()
    done = chat(controller, "--ca-file", authority.ca, "--token-file", token, "hi")
    assert done.returncode == 0 and "hi" in done.stdout, done.stderr

    done = chat(controller, "--ca-file", authority.ca, "hi")
    assert done.returncode == 1 and "UNAUTHENTICATED" in done.stderr
    assert "--token-file" in done.stderr
    for distrust in ["--tls"], ["--ca-file", other_authority.ca], []:
        done = chat(controller, *distrust, "--token-file", token, "hi")
        assert done.returncode == 1 and "is unavailable" in done.stderr


@pytest.mark.parametrize(
    "kind, failures",
    [(pb.TurnError.TOO_LONG, 2), (pb.TurnError.THINKING, 16), (pb.TurnError.THINKING, 17)],
)
def test_mended_errors_are_retried_sixteen_times(sandbox, kind, failures):
    controller = sandbox.external_controller().start()
    job = controller.stand_in_job()
    for _ in range(3):
        # Leaves a past that the window can move over.
        turn = controller.agent().start("before")
        job.answer("fine")
        turn.complete()
    with started(controller, "hi") as process:
        for _ in range(failures):
            result = job.claim(job.get_turn().turn_id)
            result.send(error={"code": 400, "message": "mended", "kind": kind})
            result.close()
        if failures <= 16:
            job.answer("At last")
        output = process.communicate(timeout=DEADLINE)
    if failures <= 16:
        assert (process.returncode, output[0]) == (0, b"At last\n")
        assert re.fullmatch(rb"(tightbeam: left out .*\n)?", output[1])
    else:
        assert (process.returncode, *output) == (1, b"", b"tightbeam: error 400: mended\n")
    ids = [turn["request_id"] for turn in controller.history().events("turn")[3:]]
    assert len(ids) == min(failures, 16) + 1 and len(set(ids)) == 1


def test_ctrl_c_ends_a_single_turn_with_130(controller, provider):
    reply = provider.hold("Hel")
    with started(controller, "hi") as process:
        assert next_output(process) == b"Hel"
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=DEADLINE) == (b"\n", b"")
        assert process.returncode == 130
    reply.wait_hang_up()


def test_ctrl_c_works_while_stdout_is_full(controller, provider):
    reply = provider.hold("x" * 1_000_000)
    with started(controller, "hi") as process:
        size = fcntl.fcntl(process.stdout, fcntl.F_GETPIPE_SZ)

        def unread():
            return int.from_bytes(fcntl.ioctl(process.stdout, termios.FIONREAD, bytes(4)), "little")

        assert becomes_true(lambda: unread() > size - 2 * select.PIPE_BUF)
        process.send_signal(signal.SIGINT)
        assert process.wait(DEADLINE) == 130
    reply.wait_hang_up()


def test_a_closed_stdout_ends_the_turn(controller, provider):
    reply = provider.hold("Hel")
    with started(controller, "hi") as process:
        assert next_output(process) == b"Hel"
        process.stdout.close()
        reply.send("lo")
        assert process.wait(DEADLINE) == 1
        assert process.stderr.read() == b""
    reply.wait_hang_up()


def test_a_stdout_that_cannot_be_written_is_an_error(controller):
    with open("/dev/full", "wb") as full, started(controller, "hi", stdout=full) as process:
        assert process.wait(DEADLINE) == 1
        assert b"cannot write the answer to stdout: No space left" in process.stderr.read()


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_the_prompt_edits_and_recalls_utf8(controller, provider, locale):
    with at_terminal(controller, env={"LC_ALL": locale}) as terminal:
        terminal.enter(f"é日本x{BACKSPACE}{LEFT}✓{CTRL_A}à ")
        terminal.expect("OK\n")
        terminal.enter(f"{UP} wrong{CTRL_W}🙂")
        terminal.expect("OK\n")
        assert terminal.leave() == 0
        assert terminal.is_restored
    assert sent(provider) == ["à é日✓本", "à é日✓本 🙂"]


def test_a_paste_is_part_of_one_message(controller, provider):
    with at_terminal(controller) as terminal:
        terminal.expect("\x1b[?2004h")
        terminal.enter("fix: " + pasted("one\r\ttwo é\r\n/quit\r") + "please")
        terminal.expect("OK\n")
        terminal.enter(pasted("x" * (2**20 + 1)))
        terminal.expect("a paste has at most 1 MiB")
        terminal.enter("/quit")
        assert terminal.wait() == 0
    assert sent(provider) == ["fix: one\n\ttwo é\n/quit\nplease"]


def test_ctrl_c_cancels_the_turn_and_not_the_chat(controller, provider):
    with at_terminal(controller) as terminal:
        for start in ["Hel"], []:
            reply = provider.hold(*start)
            terminal.enter("slow")
            reply.wait_request()
            terminal.expect("".join(start))
            terminal.type(CTRL_C)
            terminal.expect("\ntightbeam: turn cancelled\n")
            reply.wait_hang_up()
        terminal.enter("next")
        terminal.expect("OK\n")
        assert terminal.leave() == 0
    assert len(controller.history().events("cancelled")) == 2


def test_the_prompt_outlives_a_restart_of_the_controller(controller):
    with at_terminal(controller) as terminal:
        for _ in range(2):
            terminal.enter("hi")
            terminal.expect("OK\n")
            controller.restart()
        assert terminal.leave() == 0


def test_ctrl_c_at_the_prompt_clears_the_line(controller, provider):
    with at_terminal(controller) as terminal:
        terminal.expect("> ")
        terminal.type("never mind")
        terminal.expect("never mind")
        terminal.type(CTRL_C)
        terminal.enter("")
        terminal.enter("this")
        terminal.expect("OK\n")
        assert terminal.leave() == 0
    assert sent(provider) == ["this"]


def test_an_image_goes_with_the_next_message_only(sandbox, controller, provider):
    (sandbox.dir / "a cat.png").write_bytes(png())
    with at_terminal(controller, env={"HOME": str(sandbox.dir)}) as terminal:
        terminal.enter("/image ~/none.png")
        terminal.expect(f"cannot read {sandbox.dir}/none.png")
        terminal.enter("/imgae")
        terminal.expect("/image FILE attaches")
        terminal.enter("/image ~/a cat.png")
        terminal.enter("look")
        terminal.enter("/etc is what?")
        assert terminal.leave() == 0
    assert provider.last.dialogue == [
        ("image", "image/png", png()), ("user", "look"), ("assistant", "OK"),
        ("user", "/etc is what?"),
    ]


def test_the_prompt_outlives_an_error_and_exits_as_its_last_turn(controller, provider):
    provider.reply(HttpError(529, "Overloaded", {"retry-after": "3600"}))
    provider.reply("Back")
    provider.reply(HttpError(529, "Overloaded", {"retry-after": "3600"}))
    with at_terminal(controller) as terminal:
        for shown in "error 529", "Back\n", "error 529":
            terminal.enter("hi")
            terminal.expect(shown)
        assert terminal.leave() == 1


def test_the_model_cannot_drive_the_terminal(controller, provider):
    provider.reply("a\x1b]0;title\x07\r\x9b\tb\nc")
    with at_terminal(controller, "hi") as terminal:
        assert terminal.wait() == 0
        assert terminal.shown == "a\\x1b]0;title\\x07\\x0d\\xc2\\x9b\tb\nc\n"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_at_the_prompt_restores_the_terminal(controller, number):
    with at_terminal(controller) as terminal:
        terminal.expect("> ")
        assert not terminal.is_restored
        os.kill(terminal.process.pid, number)
        assert terminal.wait() == -number
        assert terminal.is_restored
