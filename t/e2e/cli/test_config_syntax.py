"""No part of a configuration file is skipped in silence."""

import signal

import pytest

from harness.figures import status
from harness.process import run

GUARD = b'grpc = { token_file = "token"; };\n'
# What goes on line 2, before the guard, and a word of the message.
MISTAKES = {
    "a stray quote": (b'"\n', "not closed"),
    "a quote after a setting": (b'log_level = "info";"\n', "not closed"),
    "an open comment": (b"/* the port\n", "not closed"),
    "a comment that only looks closed": (b"/*/\n", "not closed"),
    "an open @include": (b'@include "more.conf\n', "@include"),
    "an @include": (b'@include "/dev/null"\n', "@include"),
    "an escaped NUL": (b'default_model = "\\x00";\n', "\\x00"),
    "an escaped last quote": (b'pid_file = "C:\\run\\";\n', "not closed"),
    "a curly last quote": ('log_level = "info\u201d;\n'.encode(), "curly quote"),
}


def check(tmp_path, content):
    (tmp_path / "token").write_text("0123456789abcdef")
    (tmp_path / "a.conf").write_bytes(content)
    return run("-t", "-c", tmp_path / "a.conf")


@pytest.mark.parametrize("newline", [b"\n", b"\r\n", b"\r"], ids=["LF", "CRLF", "CR"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_that_hides_the_rest_is_refused_with_its_line(tmp_path, mistake, newline):
    line, word = MISTAKES[mistake]
    done = check(tmp_path, (b"# First\n" + line + GUARD).replace(b"\n", newline))
    assert done.returncode == 1 and "a.conf:2: " in done.stderr and word in done.stderr


@pytest.mark.parametrize("content", [
    b"# First\n/* the token\n" + GUARD + b"/* the log */\n",
    b'# First\ndefault_model = "main;\nlog_level = 1; # a 5" disk\n',
    b'# First\n"',
], ids=["by the next comment", "by a quote in a comment", "by the end"])
def test_what_is_closed_by_accident_is_refused_too(tmp_path, content):
    done = check(tmp_path, content)
    assert done.returncode == 1 and "a.conf:2: " in done.stderr and "not closed" in done.stderr


def test_a_nul_byte_is_refused_with_its_line(tmp_path):
    done = check(tmp_path, b"# First\n\0\n" + GUARD)
    assert done.returncode == 1 and "a.conf holds NUL bytes" in done.stderr
    assert "line 2" in done.stderr


def test_no_stray_sign_at_any_place_loses_the_token_in_silence(tmp_path):
    """The token's file is missing, so a file that passes has lost that setting."""
    text = b'# The "main" one\nlog_level = "info"; /* or debug */\n// Agents\n'
    for sign in (b'"', b"/*", b"\0", b'@include "'):
        for at in range(len(text) + 1):
            content = text[:at] + sign + text[at:] + GUARD.replace(b'"token"', b'"missing"')
            assert check(tmp_path, content).returncode == 1, content


@pytest.mark.parametrize("line", [b'"\n', b"/*\n"])
def test_start_reload_and_a_job_refuse_it_too(sandbox, controller, agent, line):
    path = controller.config_path
    text = path.read_bytes()
    place = f"tightbeam.conf:{len(text.splitlines()) + 1}: "
    path.write_bytes(text + line + b"default_model = 1;\n")
    for args in ((), ("-s", "reload")):
        done = controller.command(*args)
        assert done.returncode == 1 and place in done.stderr
    controller.master.signal(signal.SIGHUP)
    controller.log.expect(f"error master: .*{place}.*still in use")
    assert agent.ask("hi") == "OK"

    path.write_bytes(b'job = { name = "main"; };\n' + line)
    done = run("-c", path)
    assert done.returncode == 1 and "tightbeam.conf:2: " in done.stderr


def test_quotes_and_comment_signs_in_their_right_places_load(sandbox):
    controller = sandbox.controller(changes={"models.0.description": "HERE"})
    text = controller.config_path.read_text().replace(
        '"HERE"', '"a \\"b\\" /* # // @include\nNote: c\\\\" /* "d */ "e"'
    )
    comments = '# 5" /*\n// "\n/* old:\nlog_level = "x"; see /etc/*.conf\n@include "a" */\n'
    controller.config_path.write_text(comments + text)
    description = status(controller.start())["models"][0]["description"]
    assert description == 'a "b" /* # // @include\nNote: c\\e'


@pytest.mark.parametrize("line, warning", [
    (b'grpc = { token_file = ""; };\n', "grpc.token_file is empty, so it counts as not set"),
    (b"# Caf\xe9\n", "this line is not UTF-8"),
])
def test_what_loads_but_may_not_be_meant_gets_a_warning(tmp_path, line, warning):
    done = check(tmp_path, b"# First\n" + line)
    assert done.returncode == 0 and f"a.conf:2: {warning}" in done.stderr


@pytest.mark.parametrize("content", [b"", b" \r\n", b"\xef\xbb\xbf"])
def test_a_token_file_with_no_token_is_refused(tmp_path, content):
    (tmp_path / "empty").write_bytes(content)
    done = check(tmp_path, GUARD.replace(b'"token"', b'"empty"'))
    assert done.returncode == 1 and f"{tmp_path}/empty is empty" in done.stderr
