"""The server's memory stays near max_memory_mib, whatever agents send."""

import re
from concurrent.futures import ThreadPoolExecutor

from harness import procfs
from harness.figures import status
from harness.http_api import HttpApi, protocols
from harness.replicas import appends_stuck
from harness.waiting import becomes_true

MIB = 1 << 20


def memory_used(api):
    return status(api.controller)["memory"]["used_bytes"]


class Growth:
    """How far the server's resident memory rises above what it has now."""

    def __init__(self, api):
        assert api.ask("Hi").text == "OK"
        self._pid = api.controller.worker_pid("server")
        self._before = self._figure("VmRSS")

    def _figure(self, name):
        return int(re.search(rf"{name}:\s*(\d+)", procfs.read(self._pid, "status").decode())[1])

    def assert_below(self, mib):
        is_sanitized = b"libasan" in procfs.read(self._pid, "maps")  # It keeps what is freed.
        assert is_sanitized or (self._figure("VmHWM") - self._before) / 1024 < mib


def large(api, mib, number=0):
    api.provider.strict = False  # It would find the request too long.
    return api.protocol.request(f"{number}\n" + "x" * mib * MIB)


def test_the_largest_request_is_taken_and_copied_twice_at_most(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"max_memory_mib": 256}).start()
    growth = Growth(api)
    assert api.post(large(api, 63)).status == 200
    growth.assert_below(3 * 63 + 10)


@protocols("chat", "responses")
def test_requests_that_wait_for_the_log_stay_within_the_limit(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"max_memory_mib": 64}).start()
    growth = Growth(api)
    assert api.ask("Hi", conversation="c").text == "OK"
    with procfs.stopped(api.controller.worker_pid("log")):
        sent = [api.send(large(api, 6, number), conversation="c") for number in range(16)]
        assert sent[-1].status == 503
    statuses = [exchange.finish().status for exchange in sent]
    assert set(statuses) == {200, 503} and statuses.count(200) >= 3
    growth.assert_below(64 + 16)
    api.verify("c")


@protocols("messages", "responses")
def test_a_burst_of_large_requests_stays_near_the_limit(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"max_memory_mib": 64}).start()
    growth = Growth(api)
    with ThreadPoolExecutor(20) as pool:
        statuses = pool.map(lambda number: api.post(large(api, 8, number)).status, range(40))
    assert {200} <= set(statuses) <= {200, 503}
    growth.assert_below(64 + 5 * 8)


def test_a_request_whose_agent_has_left_counts_until_it_is_logged(api):
    assert api.ask("Hi", conversation="c").text == "OK"
    with appends_stuck(api.controller, "c"):
        exchange = api.send(large(api, 8), conversation="c")
        assert becomes_true(lambda: (turns := status(api.controller)["turns"])["open"] == 1
                            and turns["queued"] == 0)
        exchange.close()
        assert becomes_true(lambda: 8 * MIB < memory_used(api) < 9 * MIB)
    assert becomes_true(lambda: memory_used(api) < MIB)


def test_many_ordinary_requests_run_side_by_side_under_a_small_limit(sandbox, protocol):
    # Each is counted once for the server, and twice for the child Job.
    api = HttpApi(sandbox, protocol, {"max_memory_mib": 192, "models.0.concurrency": 50}).start()
    replies, sent = [], []
    for number in range(50):
        replies.append(api.provider.hold())
        sent.append(api.send(large(api, 1, number), conversation="c"))
        replies[-1].wait_request()
    for reply in replies:
        reply.finish("OK")
    assert {exchange.finish().status for exchange in sent} == {200}


@protocols("responses")
def test_a_conversation_that_stays_in_use_is_counted_as_it_grows(api, protocol):
    reply = api.provider.hold()
    api.send(protocol.request(), conversation="c")
    reply.wait_request()
    for number in range(4):
        assert api.post(large(api, 1, number), conversation="c").status == 200
    assert becomes_true(lambda: 4 * MIB < memory_used(api) < 5 * MIB)
    reply.finish("OK")
