"""The metrics listener: its figures, its probes and its limits."""

import contextlib
import json
import re
import select
import signal
import socket
import subprocess
import time
import urllib.request

import pytest

from fakes import DEADLINE
from fakes.provider import DIALECTS
from fakes.script import Cut, HttpError, Usage
from harness import ROOT, every_provider, outside_tool, procfs, tiny_llm
from harness.figures import connect, get, metrics, model_status, status, with_metrics
from harness.recorder import Recorder
from harness.sandbox import model

TOKENS = ("input", "cached_input", "output")
REQUEST = b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"


@pytest.fixture
def controller(sandbox, provider):
    return with_metrics(sandbox, provider).start()


@pytest.fixture
def busy(controller, agent, provider):
    """It has had a turn of each outcome, and two refusals."""
    controller.reload({"models": [model("main", daily_tokens=10**6), model("un.used-1")]})
    agent.ask("secret words", conversation="secret-name")
    provider.reply(HttpError(401, "secret cause"))
    agent.start("two").error()
    provider.reply("Hel", Cut())
    agent.start("three").error()
    reply = provider.hold("Hel")
    turn = agent.start("four")
    turn.next_delta()
    turn.hang_up()
    reply.wait_hang_up()
    agent.start("five", model="secret-model").status()
    agent.start("six", conversation="secret/..").status()
    return controller


def read_all(client):
    """Up to the connection's end, however abrupt."""
    data = b""
    with contextlib.suppress(ConnectionResetError):
        while part := client.recv(65536):
            data += part
    return data


def exchange(controller, request):
    with connect(controller) as client:
        with contextlib.suppress(ConnectionError):
            client.sendall(request)
        return read_all(client)


# ---- Figures ----


def test_turns_errors_refusals_and_latency(busy):
    found = metrics(busy)
    expected = {
        "turns_total{model=main,outcome=completed}": 1,
        "turns_total{model=main,outcome=failed}": 2,
        "turns_total{model=main,outcome=cancelled}": 1,
        "turns_total{model=un.used-1,outcome=completed}": 0,
        "turn_errors_total{model=main,kind=config}": 1,
        "turn_errors_total{model=main,kind=other}": 1,
        "refusals_total{reason=invalid}": 1,
        "refusals_total{reason=not_found}": 1,
        "first_delta_seconds_count{model=main}": 3,
        "turn_duration_seconds_count{model=main}": 4,
        "turn_duration_seconds_bucket{model=main,le=30}": 4,
        "turn_duration_seconds_bucket{model=main,le=+Inf}": 4,
        "conversations_in_memory": 2,
        "budget_limit_tokens{model=main}": 10**6,
        f"build_info{{version={status(busy)['version']}}}": 1,
    }
    assert {name: found[name] for name in expected} == expected
    assert "budget_limit_tokens{model=un.used-1}" not in found
    assert 0 < found["turn_duration_seconds_sum{model=main}"] < DEADLINE
    assert abs(found["server_start_time_seconds"] - time.time()) < DEADLINE
    assert "secret" not in get(busy, "/metrics")[1] + json.dumps(status(busy))


def test_jobs_and_restarts(controller, agent):
    agent.ask("one")
    controller.kill(controller.job_pids()[0])
    agent.ask("two")
    found = metrics(controller)
    assert found["job_starts_total{model=main}"] == 2
    assert found["job_failures_total{model=main}"] == found["jobs{model=main,state=ready}"] == 1

    for role in ("log", "log", "server"):
        controller.kill_worker(role)
    found = metrics(controller)
    for role, restarts in {"server": 1, "log": 2, "launcher": 0}.items():
        assert found[f"worker_restarts_total{{worker={role}}}"] == restarts
        assert found[f"worker_ready{{worker={role}}}"] == 1


def test_promtool_accepts_the_page(busy):
    done = subprocess.run(
        [outside_tool("TB_TEST_PROMTOOL"), "check", "metrics"], input=get(busy, "/metrics")[1],
        text=True, capture_output=True, timeout=DEADLINE,
    )
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def members(value, path=""):
    """The path of each value that is no object, such as "models[].tokens.input"."""
    if isinstance(value, dict):
        return {m for key, item in value.items() for m in members(item, f"{path}.{key}")}
    if isinstance(value, list) and value:
        return {m for item in value for m in members(item, path + "[]")}
    return {path[1:]}


def test_the_manual_lists_exactly_the_metrics_and_the_statuss_members(busy):
    # With no token in its directory, its Job connects nowhere.
    busy.reload({"channels": [{"name": "chat", "type": "slack", "secret_dir": "absent"}],
                 "clients": [{"name": "default"}]})
    busy.log.expect('error server: channel "chat": .*bot-token is missing')
    manual = (ROOT / "man/tightbeam-status.7").read_text()
    page = get(busy, "/metrics")[1]
    in_manual = set(re.findall(r"^\.It Li (tightbeam_\w+) Pq (\w+)", manual, re.M))
    assert in_manual == set(re.findall(r"^# TYPE (\w+) (\w+)$", page, re.M))
    assert set(re.findall(r"\bVa (\S+)", manual)) == members(status(busy))


def token_counts(controller):
    """Those of the metrics, the status and the log, which must agree."""
    found = metrics(controller)
    usages = [record["usage"] for record in controller.history().records() if "usage" in record]
    logged = {kind: sum(usage[f"{kind}_tokens"] for usage in usages) for kind in TOKENS}
    assert logged == {kind: found[f"{kind}_tokens_total{{model=main}}"] for kind in TOKENS}
    assert logged == model_status(controller)["tokens"]
    return logged


@every_provider
def test_token_counts_agree_with_the_fake_provider(controller, agent, provider):
    for number, usage in enumerate([Usage(1001, 17, 0), Usage(2**32 + 5, 300, 1000)]):
        provider.reply("OK", usage=usage)
        agent.ask("hi", request_id=str(number))
    agent.ask("hi", request_id="1")  # A replay costs nothing.
    assert token_counts(controller) == {"input": 2**32 + 1006, "cached_input": 1000, "output": 317}


def usage_by_the_server(address, name, body):
    """Asks llama.cpp the same again, with no stream and none of our code."""
    path = DIALECTS[name].path
    request = urllib.request.Request(
        f"http://{address}{path}", json.dumps(json.loads(body) | {"stream": False}).encode(),
        {"authorization": f"Bearer {tiny_llm.KEY}", "content-type": "application/json"},
    )
    no_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with no_proxy.open(request, timeout=DEADLINE) as response:
        usage = json.load(response)["usage"]
    if name == "openai":
        return usage["prompt_tokens"], usage["completion_tokens"]
    return usage["input_tokens"] + usage.get("cache_read_input_tokens", 0), usage["output_tokens"]


@pytest.mark.parametrize("name", tiny_llm.BASE_PATHS)
def test_token_counts_agree_with_a_real_server(sandbox, name):
    with tiny_llm.serving(4096) as address, contextlib.closing(Recorder(address)) as tap:
        controller = with_metrics(sandbox)
        tiny_llm.point_at(controller.credentials(), tap.address, name)
        agent = controller.start().agent()
        for text in ("Hello", "And again"):
            agent.ask(text)
        usages = [usage_by_the_server(address, name, each.body) for each in tap.exchanges]
    counts = token_counts(controller)
    assert [counts["input"], counts["output"]] == [sum(column) for column in zip(*usages)]
    assert counts["input"] > counts["output"] > 0


# ---- Probes ----


def test_it_is_healthy_but_not_ready_while_draining(controller, agent, provider):
    assert get(controller, "/readyz") == get(controller, "/healthz?x=1") == (200, "ok\n")
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    controller.master.signal(signal.SIGTERM)
    controller.log.wait("info server: draining")
    assert get(controller, "/readyz") == (503, "draining\n")
    assert get(controller, "/healthz")[0] == 200
    found = metrics(controller)
    assert found["draining"] == found["open_turns"] == found["running_turns{model=main}"] == 1
    with connect(controller):  # This does not hold up the exit.
        reply.finish()
        assert turn.text() == "Hel" and controller.master.wait() == 0


def test_it_is_not_ready_while_the_log_worker_is_down(controller):
    mark = controller.log.mark()
    with procfs.out_of_descriptors(controller.master.pid):  # So that it can start no other.
        controller.kill(controller.worker_pid("log"))
        assert get(controller, "/readyz") == (503, "the log worker is down\n")
        assert metrics(controller)["worker_ready{worker=log}"] == 0
    controller.log.wait("log worker is ready", mark)
    assert get(controller, "/readyz")[0] == 200


# ---- The listener ----


def test_a_unix_socket_is_private_outlasts_a_crash_and_is_removed(sandbox):
    controller = with_metrics(sandbox, changes={"metrics.listen": "unix:new/m.sock"}).start()
    path = controller.dir / "new/m.sock"
    assert path.stat().st_mode & 0o777 == 0o600
    controller.kill_worker("server")
    assert metrics(controller)["open_turns"] == 0
    controller.quit()
    assert not path.exists()


@pytest.mark.parametrize("obstacle", ["grpc", "file"])
def test_an_address_that_is_taken_stops_the_start(sandbox, obstacle):
    controller = sandbox.controller()
    address = controller.address if obstacle == "grpc" else "unix:tightbeam.conf"
    controller.configure({"metrics.listen": address})
    assert controller.launch().wait() == 1
    cause = "Address (already )?in use" if obstacle == "grpc" else "in the way"
    controller.log.expect(f"error server: cannot listen on .*{cause}; change metrics.listen")
    controller.log.expect("error master: .*cannot start")
    assert controller.config_path.is_file()


def test_tls_is_refused_rather_than_left_out(sandbox):
    listen = f"https://{sandbox.free_address()}"
    done = sandbox.controller(changes={"metrics.listen": listen}).command("-t")
    assert done.returncode == 1 and re.search(r"conf:\d+: metrics.listen .* TLS", done.stderr)


def test_head_gives_the_headers_alone(controller):
    head, body = exchange(controller, b"HEAD /metrics HTTP/1.1\r\n\r\n").split(b"\r\n\r\n")
    assert body == b"" and b"Content-Type: text/plain; version=0.0.4" in head
    assert b"Content-Length: %d\r\n" % len(get(controller, "/metrics")[1]) in head


def test_other_requests_end_only_their_own_connection(controller):
    chunked = b"GET /metrics HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
    statuses = {
        b"GET /other HTTP/1.1\r\n\r\n": [b"404"],
        b"GET http://x HTTP/1.1\r\n\r\n": [b"404"],
        b"POST /metrics HTTP/1.1\r\nContent-Length: 0\r\n\r\n": [b"501"],
        b"GET /metrics HTTP/1.1\r\nContent-Length: 1\r\n\r\nx": [b"413"],
        b"GET /healthz HTTP/1.1\r\nX: " + b"x" * 8000 + b"\r\n\r\n": [b"200"],
        b"GET /healthz HTTP/1.1\r\nX: " + b"x" * 8200 + b"\r\n\r\n": [b"400"],
        b"GET /healthz HTTP/1.0\r\nConnection: keep-alive\r\n\r\n": [b"200"],
        b"\x16\x03\x01\x00\xff\r\n\r\n": [b"400"],
        REQUEST * 2: [b"200"],
        chunked + b"1" * 100_000: [],
    }
    began = time.monotonic()
    for request, expected in statuses.items():
        answer = exchange(controller, request)
        assert re.findall(rb"HTTP/1\.\d (\d+)", answer) == expected, request[:60]
    assert time.monotonic() - began < 10, "one was ended only by the limit on time"


def test_the_oldest_of_too_many_connections_give_way(controller):
    with contextlib.ExitStack() as stack:
        crowd = [stack.enter_context(connect(controller)) for _ in range(100)]
        assert get(controller, "/healthz")[0] == 200
        assert select.select(crowd, [], [], 0)[0] == crowd[:-31]
        crowd[-31].sendall(REQUEST)
        assert read_all(crowd[-31]).endswith(b"ok\n")


def test_a_request_that_trickles_is_cut_off(controller):
    began = time.monotonic()
    with connect(controller) as client:
        client.sendall(b"GET /")
        while not select.select([client], [], [], 0.7)[0]:
            assert time.monotonic() - began < DEADLINE
            client.send(b"x", socket.MSG_NOSIGNAL)
        assert read_all(client) == b""
    assert time.monotonic() - began > 9.9


def test_with_no_descriptors_it_waits_without_spinning(controller):
    server = controller.worker_pid("server")
    status(controller)  # The server has taken its links by the time that it answers.
    with procfs.out_of_descriptors(server):
        client = connect(controller)
        client.sendall(REQUEST)
        controller.log.wait("warn server: cannot accept an HTTP connection")
        used = procfs.cpu_seconds(server)
        assert not select.select([client], [], [], 1)[0]
        assert procfs.cpu_seconds(server) - used < 0.1
    with client:
        assert read_all(client).endswith(b"ok\n")
    assert len(controller.log.find("cannot accept")) == 1
