"""The process log: its JSON form, and what happens when nobody reads it."""

import contextlib
import fcntl
import json
import os
import pty
import re
import secrets
import select
import socket
import subprocess
import time

import pytest

from fakes import DEADLINE
from fakes.kubernetes_store import JOBS
from harness import BINARY
from harness.figures import get, metrics, with_metrics
from harness.process import environment
from harness.real_runtime import CONNECTED, say, write_files

JSON = {"log_format": "json"}
NO_ERROR = r'^\{.*"level":"(warn|info|debug)"'


def objects(lines):
    parsed = [json.loads(line) for line in lines]
    assert all(list(line) == ["time", "level", "process", "pid", "message"] for line in parsed)
    return parsed


def launch_as_json(instance):
    log = instance.launch().log
    log.allow(NO_ERROR)
    log.wait('"message":"ready"')
    return log


def test_every_process_writes_json_and_a_reload_applies_the_format(sandbox):
    controller = sandbox.controller(changes=JSON)
    log = launch_as_json(controller)
    agent = controller.agent()
    agent.ask("Hi")
    log.wait('"process":"llm-job"')
    lines = objects(log.lines[:])
    assert {line["process"] for line in lines} >= {"master", "server", "log", "llm-job"}
    assert {line["pid"] for line in lines} <= set(controller.master.family())

    controller.reload({"log_format": "text"})
    log.wait("info master: reloaded")
    mark = log.mark()
    (controller.credentials().path / "stray").write_text("x")
    agent.ask("Hi")
    log.wait("Z warn llm-job: .*stray is not read", mark)
    assert not log.find(r"^\{", mark)


def test_any_bytes_and_any_length_give_valid_json(sandbox):
    controller = sandbox.controller(changes=JSON)
    controller.config_path.write_bytes(
        rb'log_format = "json"; log_level = "a\"b\\c\x1b[2J\xff\xc3 \xe2\x80\xa8\xc3\xa9\r\n";')
    line = controller.command().stderr.removesuffix("\n")
    assert 'a"b\\c\x1b[2J\ufffd\ufffd \u2028é\r\n' in json.loads(line)["message"]
    assert line.isprintable()

    for padding in range(7):
        text = "x" * padding + "\\x01" * 900
        controller.config_path.write_text(f'log_format = "json"; log_level = "{text}";')
        stderr = controller.command().stderr
        assert "\x01" * 600 in objects(stderr.splitlines())[0]["message"] and len(stderr) <= 4096


@pytest.mark.parametrize("text, env", [
    ('log_format = "json"; no_such_setting = 1;', {}),
    ("not a configuration", {"TIGHTBEAM_LOG_FORMAT": "json"}),
    ('log_format = "json"; job = { type = "llm"; };', {}),
])
def test_an_error_at_the_start_is_json(sandbox, text, env):
    controller = sandbox.controller(env=env)
    controller.config_path.write_text(text)
    done = controller.command()
    assert done.returncode == 1
    assert [line["level"] for line in objects(done.stderr.splitlines())] == ["error"]
    assert controller.command("-t").stderr.startswith("tightbeam: ")


def test_a_sidecar_takes_the_format_from_a_variable(sandbox):
    daemon = sandbox.daemon(env={"TIGHTBEAM_LOG_FORMAT": "json"})
    log = launch_as_json(daemon)
    daemon.quit()
    assert objects(log.lines)[-1]["message"] == "stopped"
    daemon.credentials().set("provider", "nobody")
    assert objects(daemon.run("start").stderr.splitlines())[-1]["level"] == "error"
    daemon.env["TIGHTBEAM_LOG_FORMAT"] = "yaml"
    assert "write text or json" in daemon.run("start").stderr


def test_a_job_in_a_pod_is_replaced_by_one_with_the_new_format(cluster):
    agent = cluster.start()
    agent.ask("Hi")
    cluster.controller.log.allow(NO_ERROR)
    cluster.controller.reload(JSON)
    cluster.api.wait_request("delete", JOBS)
    assert agent.ask("Hi") == "OK"
    [_, job] = cluster.containers
    job.log.allow(NO_ERROR)
    job.log.wait('"process":"llm-job".*"message":"ready; ')


def open_output(kind):
    """The reader's end and the writer's."""
    if kind.endswith("socket"):
        return tuple(end.detach() for end in socket.socketpair())
    ends = pty.openpty() if kind.endswith("terminal") else os.pipe()
    if kind.startswith("foreign"):
        os.fchmod(ends[1], 0)  # It cannot be opened again, as if it were another user's.
    return ends


class Unread:
    """A controller whose stderr is read only when the test asks."""

    def __init__(self, sandbox, kind):
        self.controller = with_metrics(sandbox, None, JSON)
        self.reader, self.writer = open_output(kind)
        self.received = b""
        no_override = ["--bounding-set=-dac_override"] if os.geteuid() == 0 else []
        self.child = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *no_override, BINARY, "-c",
             self.controller.config_path],
            env=environment(), stdin=subprocess.DEVNULL, stderr=self.writer)

    def read_until(self, part, count=1, is_slow=False):
        while self.received.count(part) < count:
            assert select.select([self.reader], [], [], DEADLINE)[0], self.received[-2000:]
            self.received += os.read(self.reader, 4096 if is_slow else 1 << 20)
            if is_slow:
                time.sleep(0.01)

    def log_long_lines(self, rounds):
        """Has the master write a line of nearly 4 KiB for each round, as its reload fails."""
        text = self.controller.config_path.read_text()
        self.controller.config_path.write_text(text.replace('"debug"', '"' + "\\x01" * 900 + '"'))
        for _ in range(rounds):
            with socket.socket(socket.AF_UNIX) as control:
                control.settimeout(DEADLINE)
                control.bind("\0" + secrets.token_hex(16))
                control.connect(str(self.controller.dir / "run/tightbeam.pid.ctl"))
                control.sendall((1 << 32).to_bytes(16, "little"))  # A header of type RELOAD.
                assert control.recv(4096)

    def dropped(self):
        return metrics(self.controller)["process_log_dropped_lines_total"]

    def close(self):
        self.child.kill()
        self.child.wait()
        os.close(self.reader)
        os.close(self.writer)


@pytest.fixture(params=["pipe", "socket", "terminal", "foreign pipe", "foreign terminal"])
def unread(request, sandbox):
    with contextlib.closing(Unread(sandbox, request.param)) as instance:
        instance.read_until(b'"message":"ready"')
        yield instance


def test_a_reader_that_stalls_holds_up_nothing_and_loses_only_counted_lines(unread):
    unread.log_long_lines(100)
    assert unread.dropped() == 0
    unread.read_until(b"log_level cannot be", 100)

    unread.log_long_lines(350)
    with contextlib.closing(unread.controller.agent()) as agent:
        assert [agent.ask("Hi") for _ in range(5)] == ["Hi"] * 5
    assert get(unread.controller, "/readyz")[0] == 200
    dropped = int(unread.dropped())
    assert dropped > 0
    unread.read_until(b"log_level cannot be", 450 - dropped)
    unread.read_until(b"check what reads it")
    assert re.search(rb"dropped %d lines of the process log" % dropped, unread.received)
    objects(unread.received.rpartition(b"\n")[0].split(b"\n"))
    assert not fcntl.fcntl(unread.writer, fcntl.F_GETFL) & os.O_NONBLOCK

    unread.log_long_lines(100)
    unread.child.terminate()
    assert unread.child.wait(DEADLINE) == 0


def test_the_last_lines_wait_for_a_reader_that_is_a_little_slow(sandbox):
    with contextlib.closing(Unread(sandbox, "pipe")) as unread:
        unread.read_until(b'"message":"ready"')
        unread.log_long_lines(30)
        unread.child.terminate()
        unread.read_until(b'"message":"stopped"', is_slow=True)
        assert unread.received.count(b"log_level cannot be") == 30


def test_a_reader_that_has_gone_costs_only_the_lines(sandbox):
    with contextlib.closing(Unread(sandbox, "pipe")) as unread:
        unread.read_until(b'"message":"ready"')
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), unread.reader)
        with contextlib.closing(unread.controller.agent()) as agent:
            assert agent.ask("Hi") == "Hi"  # The server, the log worker and a new Job write lines.
        assert unread.dropped() >= 4
        unread.child.terminate()
        assert unread.child.wait(DEADLINE) == 0


def test_the_bundled_agent_works_while_nobody_reads_its_log(sandbox):
    daemon = sandbox.daemon().start()
    write_files(daemon.dir / "etc", {"agent/a.md": "Be brief."})
    reader, writer = os.pipe()
    os.write(writer, b"\n" * fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ))
    with subprocess.Popen([BINARY, "--tools", "bash"], env=environment(daemon.env),
                          stdin=subprocess.DEVNULL, stderr=writer) as runtime:
        try:
            daemon.log.wait(CONNECTED)
            assert say(daemon, "Hello") == "Hello\n"
            runtime.terminate()
            assert runtime.wait(DEADLINE) == 0
        finally:
            runtime.kill()
            os.close(reader)
            os.close(writer)
