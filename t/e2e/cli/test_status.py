"""`tightbeam status`, and the control socket that it goes through."""

import contextlib
import json
import select
import secrets
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from fakes import DEADLINE
from fakes.script import Usage
from harness import procfs
from harness.figures import model_status, status
from harness.process import run
from harness.sandbox import model
from harness.waiting import becomes_true

HEADER = struct.Struct("=IHHQ")  # The body's length, the type, whether it has a descriptor, the id.
RELOAD, STATUS = 1, 4


def table(text, title):
    """The rows under a title, each by its headings."""
    block = next(block for block in text.split("\n\n") if block.startswith(title))
    headings, *rows = (line.split() for line in block.splitlines()[1:])
    return [dict(zip(headings, row)) for row in rows]


def control(controller, *commands):
    client = socket.socket(socket.AF_UNIX)
    client.settimeout(DEADLINE)
    client.bind("\0" + secrets.token_hex(16))
    client.connect(str(controller.dir / "run/tightbeam.pid.ctl"))
    client.sendall(b"".join(HEADER.pack(0, command, 0, 0) for command in commands))
    return client


def exit_status(client):
    return HEADER.unpack(client.recv(HEADER.size, socket.MSG_WAITALL))[3]


def test_a_fresh_controller(controller):
    found = status(controller)
    assert run("-v").stdout == f"tightbeam {found['version']}\n"
    assert found["pid"] == controller.master.pid and 0 <= found["uptime_seconds"] < DEADLINE
    assert (found["draining"], found["incomplete"]) == (False, None)
    assert found["workers"] == [
        {"name": role, "pid": controller.worker_pid(role), "ready": True, "restarts": 0}
        for role in ("server", "log", "launcher", "query")
    ]
    assert (found["jobs"], found["channels"]) == ([], [])
    assert found["models"][0]["budget"] == {"used_tokens": 0, "limit_tokens": None}


def test_turns_in_flight_and_their_job(controller, agent, provider):
    reply = provider.hold("Hel", usage=Usage(input=100, output=7, cached=40))
    turns = [agent.start("one")]
    turns[0].next_delta()
    turns += [agent.start("two"), agent.start("three")]
    controller.wait_queued(3)

    found = status(controller)
    assert (found["turns"], found["conversations"]) == ({"open": 3, "queued": 2}, {"in_memory": 1})
    (job,), (main,) = found["jobs"], found["models"]
    assert (job["name"], job["type"], [job["pid"]]) == ("main", "llm", controller.job_pids())
    assert main["turns"]["running"] == main["jobs"]["ready"] == main["jobs"]["starts"] == 1

    reply.finish("lo")
    assert [turn.text() for turn in turns] == ["Hello", "OK", "OK"]
    text = controller.command("status").stdout
    assert table(text, "Tokens") == [
        {"MODEL": "main", "INPUT": "124", "CACHED": "40", "OUTPUT": "17", "TODAY": "141",
         "BUDGET": "-"},
    ]
    assert table(text, "Turns")[0]["COMPLETED"] == "3"
    assert table(text, "Job processes")[0]["PID"] == str(job["pid"])
    assert "Channels: none" in text


def test_external_jobs_are_counted_and_their_ids_stay_secret(sandbox):
    controller = sandbox.external_controller().start()
    turn = controller.agent().start("hi")
    assert becomes_true(lambda: model_status(controller)["turns"]["waiting"] == 1)
    sandbox.job(controller)
    assert turn.text() == "hi"
    assert becomes_true(lambda: model_status(controller)["jobs"]["ready"] == 1)
    names = [worker["name"] for worker in status(controller)["workers"]]
    assert names == ["server", "log", "query"]
    for flags in ([], ["--json"]):
        assert controller.job_id() not in controller.command("status", *flags).stdout


def test_restarts_reloads_and_the_drain_show(controller, provider):
    controller.kill_worker("log")
    controller.reload({"models": [model("main"), model("extra", daily_tokens=9)]})
    reply = provider.hold("Hel")
    turn = controller.agent().start("hi", model="main")
    turn.next_delta()
    controller.master.signal(signal.SIGTERM)
    controller.log.wait("info server: draining")

    found = status(controller)
    assert found["draining"] and ", draining\n" in controller.command("status").stdout
    assert [worker["restarts"] for worker in found["workers"]] == [0, 1, 0, 0]
    assert [entry["budget"]["limit_tokens"] for entry in found["models"]] == [9, None]
    reply.finish()
    assert turn.text() == "Hel" and controller.master.wait() == 0


def test_text_from_the_configuration_stays_text(controller):
    controller.configure({"models.0.description": "HERE"})
    text = controller.config_path.read_text()
    controller.config_path.write_text(text.replace("HERE", r"é\x1b[2J\n\"\xc2\x9b"))
    assert controller.command("-s", "reload").returncode == 0

    assert r'é\x1b[2J\x0a"\xc2\x9b' + "\n" in controller.command("status").stdout
    output = controller.command("status", "--json").stdout
    assert output.isascii() and "\x1b" not in output
    assert json.loads(output)["models"][0]["description"] == 'é\x1b[2J\n"\x9b'


def test_the_most_models_with_the_longest_text(sandbox):
    models = [model(f"m{n:04}", description="é" * 511) for n in range(1024)]
    found = status(sandbox.controller(changes={"models": models}).start())
    assert [entry["name"] for entry in found["models"]] == [entry["name"] for entry in models]
    assert found["models"][-1]["tokens"]["input"] == 0


def test_the_master_answers_alone_while_the_server_is_stuck(controller):
    with procfs.stopped(controller.worker_pid("server")), ThreadPoolExecutor() as pool:
        text = pool.submit(controller.command, "status")
        found = status(controller)
        assert "missing: the server worker did not answer" in text.result().stdout
    assert found["incomplete"] == "the server worker did not answer within 2 s"
    assert len(found["workers"]) == 4 and "turns" not in found
    assert found["models"] == [
        {"name": "main", "provider": None, "model": None, "description": None}
    ]
    assert status(controller)["incomplete"] is None  # The late answers did no harm.


def test_the_master_answers_alone_while_the_server_is_down(sandbox):
    controller = sandbox.controller(changes={"grpc.listen": "unix:grpc.sock"}).start()
    controller.log.allow("cannot listen on|server worker .* exited with status 1")
    obstacle = controller.dir / "grpc.sock"
    obstacle.unlink()
    obstacle.touch()
    mark = controller.log.mark()
    controller.kill(controller.worker_pid("server"))
    controller.log.wait("cannot listen on")

    found = status(controller)
    assert found["incomplete"].startswith("the server worker ")
    assert not found["workers"][0]["ready"] and found["workers"][0]["restarts"] > 0
    obstacle.unlink()
    controller.log.wait("server worker is ready", mark)


def test_a_refused_reload_answers_only_its_own_command(controller):
    with procfs.stopped(controller.worker_pid("log")):
        first = control(controller, RELOAD)
        status(controller)  # The master has read the first by now.
        controller.configure({"no_such": 1})
        assert controller.command("-s", "reload").returncode == 1
        controller.log.expect("error master: .*no_such")
    with first:
        assert exit_status(first) == 0


def test_idle_connections_give_way_to_commands(controller):
    with contextlib.ExitStack() as stack:
        with procfs.stopped(controller.worker_pid("log")):
            waiting = stack.enter_context(control(controller, RELOAD))
            status(controller)
            idle = [stack.enter_context(control(controller)) for _ in range(64)]
            assert status(controller)["incomplete"] is None
        assert idle[0].recv(1) == b""
        assert exit_status(waiting) == 0


def test_a_master_with_no_descriptors_waits_without_spinning(controller):
    master = controller.master.pid
    with procfs.out_of_descriptors(master):
        client = control(controller, STATUS)
        used = procfs.cpu_seconds(master)
        assert not select.select([client], [], [], 1)[0]
        assert procfs.cpu_seconds(master) - used < 0.1
    with client:
        assert exit_status(client) == 0


def test_a_connection_carries_one_command(controller):
    with control(controller, STATUS, STATUS) as client:
        assert client.recv(1) == b""
    assert status(controller)["incomplete"] is None


@pytest.mark.parametrize("command", ["status", "reset"])
def test_no_master_and_wrong_usage(sandbox, command):
    controller = sandbox.controller()
    done = controller.command(command)
    assert (done.returncode, done.stdout) == (1, "") and "cannot reach a master" in done.stderr
    assert controller.command(command, "--what").returncode == 2
    assert controller.command(command, "word").returncode == 2
    assert run(command, "-h").stdout.startswith(f"usage: tightbeam {command} ")
