"""A span for each turn, sent to a collector that can never hold one up."""

import contextlib
import json
import subprocess
import time

import pytest

from fakes import DEADLINE
from fakes.collector import Answer, FakeCollector
from fakes.script import HttpError, ToolCall, Usage
from harness import outside_tool, procfs
from harness.contract import tool
from harness.fallbacks import two_models
from harness.figures import metrics, with_metrics
from harness.http_api import HttpApi
from harness.waiting import becomes_true

TRACE, PARENT = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
TRACEPARENT = f"00-{TRACE}-{PARENT}-01"
TOKEN = "Bearer collector-0123456789abcdef"
PRICE = {"match": "*", "input": 1, "output": 10}

DECODE = """
import sys
from google.protobuf import json_format
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
request = ExportTraceServiceRequest.FromString(sys.stdin.buffer.read())
size = request.ByteSize()
request.DiscardUnknownFields()
assert request.ByteSize() == size, "a field is unknown, or has the wrong type"
print(json_format.MessageToJson(request))
"""


@pytest.fixture
def collector():
    with contextlib.closing(FakeCollector()) as fake:
        yield fake


@pytest.fixture
def traced(sandbox, provider, collector):
    """Makes a controller, which is not started yet."""
    return lambda changes=None: with_metrics(
        sandbox, provider, {"tracing.otlp_url": collector.url} | (changes or {}))


def wait_counts(controller, exported, dropped):
    def counts():
        now = metrics(controller)
        return now["spans_total{outcome=exported}"], now["spans_total{outcome=dropped}"]
    assert becomes_true(lambda: counts() == (exported, dropped)), counts()


def run_a_fallback(traced, sandbox, provider):
    controller = traced(two_models(spare={"prices": [PRICE]}))
    spare = sandbox.provider("openai")
    controller.credentials("spare").point_at(spare)
    provider.reply(HttpError(529, "private error"))
    spare.reply("private answer", ToolCall("private_tool", {}), usage=Usage(1000, 100))
    agent = controller.start().agent()
    agent.metadata += [("traceparent", TRACEPARENT), ("tracestate", "a=1")]
    agent.start("private question", conversation="c", system="private system",
                tools=[tool("private_tool")]).complete()
    return spare


def test_a_span_has_the_turns_names_and_numbers_and_no_text(traced, sandbox, provider, collector):
    before = time.time()
    spare = run_a_fallback(traced, sandbox, provider)
    [span] = collector.wait_spans(1)
    model = json.loads(spare.last.raw)["model"]
    assert (span.trace_id, span.parent_id, span.trace_state) == (TRACE, PARENT, "a=1")
    assert (span.name, span.is_error) == (f"chat {model}", False)
    assert before < span.start < span.end < time.time()
    assert 0 < span.attributes.pop("gen_ai.response.time_to_first_chunk") < time.time() - before
    assert span.attributes == {
        "gen_ai.operation.name": "chat", "gen_ai.provider.name": "openai",
        "gen_ai.request.model": model, "gen_ai.conversation.id": "c",
        "gen_ai.response.finish_reasons": ["tool_call"],
        "gen_ai.usage.input_tokens": 1000, "gen_ai.usage.output_tokens": 100,
        "tightbeam.client": "default", "tightbeam.conversation": "c", "tightbeam.turn": 1,
        "tightbeam.front_end": "grpc", "tightbeam.outcome": "completed",
        "tightbeam.model": "spare", "tightbeam.requested_model": "main",
        "tightbeam.cost_usd": 0.002,
    }
    assert span.events == [("tightbeam.fallback", {
        "tightbeam.fallback.from": "main", "tightbeam.fallback.to": "spare", "error.type": "529",
        "tightbeam.error.kind": "other", "tightbeam.error.origin": "provider"})]
    for secret in ("private", provider.api_key, spare.api_key):
        assert secret.encode() not in collector.bodies[0]


def test_opentelemetrys_own_classes_decode_the_spans(traced, sandbox, provider, collector):
    python = outside_tool("TB_TEST_OPENTELEMETRY")
    run_a_fallback(traced, sandbox, provider)
    collector.wait_spans(1)
    provider.reply(HttpError(400, "No"))
    traced().start().agent().start("Hi").error()
    collector.wait_spans(2)
    done = subprocess.run([python, "-I", "-c", DECODE], input=b"".join(collector.bodies),
                          stdout=subprocess.PIPE, check=True, timeout=DEADLINE)
    resources = json.loads(done.stdout)["resourceSpans"]
    [answered], [failed] = (resource["scopeSpans"][0]["spans"] for resource in resources)
    name = {"key": "service.name", "value": {"stringValue": "tightbeam"}}
    assert name in resources[0]["resource"]["attributes"]
    assert (answered["kind"], answered["traceState"]) == ("SPAN_KIND_CLIENT", "a=1")
    assert (answered["flags"], failed["flags"]) == (0x301, 0x101)
    values = {item["key"]: item["value"] for item in answered["attributes"]}
    assert values["gen_ai.usage.input_tokens"] == {"intValue": "1000"}
    assert values["tightbeam.cost_usd"] == {"doubleValue": 0.002}
    assert answered["events"][0]["name"] == "tightbeam.fallback"
    assert failed["status"] == {"code": "STATUS_CODE_ERROR"}


def test_failed_and_cancelled_turns_have_spans_and_replays_do_not(traced, provider, collector):
    controller = traced().start()
    agent = controller.agent()
    assert agent.ask("Hi", request_id="a") == agent.ask("Hi", request_id="a")
    provider.reply(HttpError(401, "private error"))
    agent.start("Hi").error()
    provider.hold("Hel")
    turn = agent.start("Hi")
    turn.next_delta()
    turn.hang_up()
    controller.quit()
    assert [(span.attributes["tightbeam.outcome"], span.attributes.get("error.type"), span.is_error)
            for span in collector.spans] == [
        ("completed", None, False), ("failed", "401", True), ("cancelled", None, False)]
    assert len({span.trace_id for span in collector.spans}) == 3
    assert b"private" not in b"".join(collector.bodies)


def test_the_headers_of_an_http_request_follow_w3cs_rules(sandbox, protocol, collector):
    api = HttpApi(sandbox, protocol, {"tracing.otlp_url": collector.url}).start()
    invalid = [
        "", "-", TRACEPARENT.upper(), TRACEPARENT + "-", TRACEPARENT + "-x", TRACEPARENT[:-1],
        "ff" + TRACEPARENT[2:], f"00-{'0' * 32}-{PARENT}-01", f"00-{TRACE}-{'0' * 16}-01",
        f"cc-{TRACE}-{PARENT}-01.x", f"00-{TRACE}-{PARENT}-0g", "é" * 4000,
        f"{TRACEPARENT}\r\ntraceparent: {TRACEPARENT}",
    ]
    long = ",".join(f"k{n}={'v' * 200}" for n in range(3))
    states = {
        "a=1 ,, t@b=x y": "a=1,t@b=x y", "a=1\r\nTraceState: b=2": "a=1,b=2", "a=1,B=2": "",
        "a=1,b": "", "a=é": "", ",".join(f"k{n}=1" for n in range(33)): "",
        long: long.rpartition(",")[0],
    }
    cases = [(value, "a=1", ("", "")) for value in invalid]
    cases += [(TRACEPARENT, state, (PARENT, kept)) for state, kept in states.items()]
    cases += [(f"cc-{TRACE}-{PARENT}-09-later", "", (PARENT, ""))]
    api.ask("Not sampled", headers={"traceparent": f"00-{TRACE}-{PARENT}-00"})
    for parent, state, _ in cases:
        api.ask("Hi", headers={"Traceparent": parent, "tracestate": state})
    api.controller.quit()
    assert [(span.parent_id, span.trace_state) for span in collector.spans] == [c[2] for c in cases]
    for span in collector.spans:
        assert (span.trace_id == TRACE) == bool(span.parent_id)
        assert span.attributes["tightbeam.front_end"] == "http"
        assert span.attributes["gen_ai.usage.output_tokens"] == 5


def test_counting_tokens_is_an_operation_of_its_own(sandbox, protocol, collector):
    api = HttpApi(sandbox, protocol, {"tracing.otlp_url": collector.url}).start()
    body = {"model": "main", "messages": [{"role": "user", "content": "Hi"}]}
    assert api.post(body, path="/v1/messages/count_tokens").status == 200
    [span] = collector.wait_spans(1)
    assert span.attributes["gen_ai.operation.name"] == "count_tokens"
    assert "gen_ai.response.finish_reasons" not in span.attributes


def test_a_sidecar_is_traced_by_a_variable(sandbox, collector):
    collector.path = "/otel/v1/traces?tenant=a"
    url = collector.url + "/otel/v1/traces/?tenant=a"
    daemon = sandbox.daemon(env={"TIGHTBEAM_OTLP_URL": url}).start()
    daemon.exchange(daemon.runtime())
    assert collector.wait_spans(1)[0].attributes["tightbeam.front_end"] == "socket"


def test_without_the_setting_there_is_no_worker(controller):
    assert "tightbeam: trace worker" not in controller.master.family().values()


def test_https_through_a_proxy_with_a_token_that_only_the_worker_reads(sandbox, authority):
    with contextlib.closing(FakeCollector(authority.server_context())) as collector:
        collector.authorization = TOKEN
        proxy = sandbox.proxy(collector)
        tracing = {"otlp_url": collector.url + "/", "headers_file": "h", "ca_file": authority.ca}
        controller = sandbox.controller(None, {"tracing": tracing}, {"HTTPS_PROXY": proxy.url})
        (controller.dir / "h").write_text(f"Authorization: {TOKEN}-old\n")
        agent = controller.start().agent()
        agent.ask("Hi")
        controller.log.wait("warn trace: dropped 1 span: .* 401; check tracing.headers_file")
        (controller.dir / "h").write_text(f"\ufeff# Ours\r\nAuthorization: {TOKEN} \r\n")
        agent.ask("Hi")
        assert collector.wait_spans(1)[0].attributes["tightbeam.turn"] == 2
    secret = TOKEN.split()[1]
    assert proxy.tunnels and secret.encode() not in proxy.seen
    assert secret not in controller.log.text
    for pid in controller.master.pid, controller.worker_pid("server"):
        assert not procfs.memory_holds(pid, secret.encode())


@pytest.mark.parametrize("tracing, advice", [
    ({"otlp_url": "127.0.0.1:1"}, "is not an http:// or https:// URL"),
    ({"otlp_url": "http://me:hunter2@127.0.0.1:1"}, "has a user name or password"),
    ({"otlp_url": "http://127.0.0.1:port"}, "write one such as"),
    ({"headers_file": "h"}, "set tracing.otlp_url"),
    ({"otlp_url": "http://127.0.0.1:1", "headers_file": "absent"}, "tracing.headers_file: "),
    ({"otlp_url": "http://127.0.0.1:1", "headers_file": "h"}, "h:1: this line is not a header"),
    ({"otlp_url": "http://127.0.0.1:1", "ca_file": "h"}, "tracing.ca_file: "),
])
def test_a_wrong_setting_stops_the_start(sandbox, tracing, advice):
    controller = sandbox.controller(None, {"tracing": tracing})
    (controller.dir / "h").write_text("Authorization=Bearer%20hunter2\n")
    done = controller.command()
    assert done.returncode == 1 and advice in done.stderr and "hunter2" not in done.stderr


def test_only_what_otlp_allows_is_sent_again(traced, collector):
    controller = traced().start()
    agent = controller.agent()
    one_rejected = b"\x0a\x02\x08\x01"
    collector.answers = [Answer(500), Answer(400), Answer(200, one_rejected), Answer(429, b"", 2)]
    for dropped in 1, 2, 3:
        agent.ask("Hi")
        wait_counts(controller, 0, dropped)
    agent.ask("Hi")
    wait_counts(controller, 1, 3)
    assert len(collector.arrivals) == 5 and collector.arrivals[4] - collector.arrivals[3] > 1.99
    assert len(controller.log.find("dropped")) == 1
    controller.quit()
    assert controller.log.find("warn trace: dropped 2 spans")


@pytest.mark.parametrize("fault", ["dead", "silent"])
def test_a_collector_holds_up_neither_turns_nor_the_stop(traced, collector, fault):
    controller = traced().start()
    collector.close() if fault == "dead" else collector.is_answering.clear()
    agent = controller.agent()
    assert [agent.ask("Hi") for _ in range(3)] == ["OK"] * 3
    controller.quit()
    assert controller.log.find("warn trace: dropped 3 spans")


def test_a_stopped_worker_costs_a_bounded_number_of_spans(sandbox, collector):
    changes = {"tracing.otlp_url": collector.url, "log_level": "warn"}
    controller = with_metrics(sandbox, None, changes | {"log_level": "info"}).start()
    controller.reload(changes)
    agent = controller.agent()
    with procfs.stopped(controller.worker_pid("trace")):
        for _ in range(41):
            for turn in [agent.start("Hi", conversation=f"c{n}") for n in range(100)]:
                turn.complete()
        wait_counts(controller, 0, 4)
    wait_counts(controller, 4096, 4)
    assert len(collector.spans) == 4096
    assert controller.log.find("warn server: dropped 1 span: 4096 spans are waiting")


def test_the_spans_of_a_worker_that_dies_are_counted(traced, collector):
    controller = traced().start()
    collector.answers = [Answer(503, b"", 60)]
    controller.agent().ask("Hi")
    controller.log.wait("warn trace: will try again")
    controller.kill_worker("trace")
    controller.agent().ask("Hi")
    wait_counts(controller, 1, 1)
    controller.kill_worker("server")
    controller.agent().ask("Hi")
    wait_counts(controller, 1, 0)
