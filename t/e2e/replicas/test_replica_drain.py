"""A replica that drains refuses no turn and cuts none."""

import contextlib
import signal
import socket
import ssl

import grpc
import pytest

from fakes.slack import FakeSlack
from harness import steady_load
from harness.agent import Agent
from harness.cable import Cable
from harness.contract import pb, user
from harness.http_client import HttpClient
from harness.http_protocols import PROTOCOLS
from harness.raw_grpc import Raw, framed
from harness.real_runtime import Gate
from harness.sandbox import model
from harness.waiting import becomes_true

MESSAGES = PROTOCOLS["messages"]
MOVING = "info server: moving the clients to other replicas"
GOAWAY = bytes([0, 0, 8, 7, 0, 0, 0, 0, 0, 0x7f, 0xff, 0xff, 0xff, 0, 0, 0, 0])


def start_replicas(sandbox, count, provider=None, **changes):
    """Each has the HTTP API, and the model "echo" beside "main"."""
    settings = {
        "grpc.drain_delay": 0.01, "http.allow_anonymous": True,
        "models": [model("main"), model("echo")],
    }
    settings |= {name.replace("__", "."): value for name, value in changes.items()}
    replicas = sandbox.replicas(count, provider, settings)
    for replica in replicas:
        replica.configure({"http.listen": sandbox.free_address()})
        replica.credentials("echo").set("provider", "echo")
        replica.start()
    return replicas


def http_client(replica):
    client = HttpClient(replica.settings["http"]["listen"], MESSAGES, None)
    replica.close_first(client)
    return client


def depart(replica):
    replica.master.signal(signal.SIGTERM)
    replica.log.wait(MOVING)


class Balanced(HttpClient):
    """Makes each connection to the first replica that says that it is ready."""

    def __init__(self, replicas):
        super().__init__("", MESSAGES, None)
        self._replicas = replicas

    def connect(self):
        self.address = next(filter(is_ready, self._replicas)).settings["http"]["listen"]
        return super().connect()


def is_ready(replica):
    with contextlib.closing(Agent(replica.address)) as probe, contextlib.suppress(grpc.RpcError):
        return probe.is_serving()
    return False


def test_steady_clients_that_never_retry_move_to_the_other_replica(sandbox, provider):
    old, new = replicas = start_replicas(sandbox, 2, provider, grpc__drain_delay=1)
    assert becomes_true(lambda: all(map(is_ready, replicas)))
    callers = [Agent(f"ipv4:{old.address},{new.address}") for _ in range(2)]
    clients = [Balanced(replicas) for _ in range(3)]
    for each in callers + clients:
        new.close_first(each)
    held_call, turn = provider.hold("Hel"), callers[0].start("long", model="main")
    assert turn.next_delta() == "Hel"
    held_request, exchange = provider.hold("Wor"), clients[2].stream(MESSAGES.request("long"))
    exchange.read_until("Wor")
    agents = {f"grpc{n}": steady_load.over_grpc(callers[n % 2], "echo") for n in range(4)}
    agents |= {f"http{n}": steady_load.over_http(clients[n], "echo") for n in range(2)}

    with steady_load.running(agents) as load:
        assert becomes_true(load.progress())
        depart(old)
        for name in agents:
            new.log.wait(f'server: conversation "{name}"')
        held_call.finish("lo")
        held_request.finish("ld")
        assert (turn.text(), exchange.answer().text) == ("Hello", "World")
        exchange.close()
        assert old.master.wait() == 0
        assert becomes_true(load.progress())

    for name in "grpc0", "grpc3":
        assert new.history(name).texts()[::2] == load.answered[name]


def test_during_the_delay_it_is_unready_and_serves_new_connections(sandbox):
    (replica,) = start_replicas(sandbox, 1, grpc__drain_delay=600)
    assert becomes_true(lambda: is_ready(replica))
    replica.master.signal(signal.SIGTERM)
    replica.log.wait("info server: unready; serving for 600 s more")
    assert not replica.agent().is_serving()
    assert replica.agent().ask("hi", model="echo") == "hi"
    exchange = http_client(replica).post(MESSAGES.request("hi"))
    assert (exchange.answer().text, exchange.headers["connection"]) == ("hi", "close")
    replica.crash()


@pytest.mark.parametrize("has_tls", [False, True], ids=["plaintext", "tls"])
def test_a_call_that_crosses_goaway_is_served_by_a_new_job(sandbox, authority, has_tls):
    tls = {"grpc__tls_cert": authority.cert, "grpc__tls_key": authority.key} if has_tls else {}
    (replica,) = start_replicas(sandbox, 1, **tls)
    raw = Raw(replica.address)
    if has_tls:
        context = ssl.create_default_context(cafile=authority.ca)
        context.set_alpn_protocols(["h2"])
        raw.socket = context.wrap_socket(raw.socket, server_hostname="127.0.0.1")
    with raw.socket:
        assert raw.call("ListModels", framed(b"")) == ("OK", "")
        depart(replica)
        # h2 opens no stream after GOAWAY, so it is not shown that frame.
        while GOAWAY not in (received := raw.socket.recv(65536)):
            assert received
            raw.http.receive_data(received)
        raw.http.receive_data(received.replace(GOAWAY, b""))
        request = pb.TurnRequest(messages=[user("late")], model="echo").SerializeToString()
        assert raw.call("Turn", framed(request)) == ("OK", "")
    assert replica.master.wait() == 0
    assert replica.history().texts() == ["late", "late"]


def test_an_idle_http_connection_is_served_once_more_and_new_ones_are_refused(sandbox):
    (replica,) = start_replicas(sandbox, 1)
    client = http_client(replica)
    idle = client.connect()
    exchange = client.post(MESSAGES.request("one"), connection=idle)
    assert exchange.headers["connection"] == "keep-alive"
    depart(replica)
    for address in client.address, replica.address:
        host, port = address.split(":")
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((host, int(port)))
    exchange = client.post(MESSAGES.request("two"), connection=idle)
    assert (exchange.answer().text, exchange.headers["connection"]) == ("two", "close")
    assert replica.master.wait() == 0


def test_an_idle_connection_and_an_endless_turn_last_only_until_the_timeout(sandbox, provider):
    (replica,) = start_replicas(sandbox, 1, provider, grpc__drain_timeout=1)
    idle = http_client(replica).connect()
    provider.hold("Hel")
    turn = replica.agent().start("hi", model="main")
    turn.next_delta()
    depart(replica)
    assert "outlasted grpc.drain_timeout" in turn.error().message
    assert idle.recv(1) == b"" and replica.master.wait() == 0


def test_a_subscription_ends_so_that_its_agent_comes_back_elsewhere(sandbox):
    (replica,) = start_replicas(sandbox, 1)
    agent = replica.agent()
    subscription = agent.method("Subscribe")(pb.SubscribeRequest())
    replica.log.wait("info server: an agent has subscribed")
    depart(replica)
    assert subscription.code() == grpc.StatusCode.UNAVAILABLE
    assert subscription.details() == "this replica is stopping; subscribe again"
    agent.close()
    assert replica.master.wait() == 0


def test_the_runtime_finishes_its_task_once_and_moves_with_the_channel(sandbox, provider):
    slack, database = sandbox.platform(FakeSlack()), sandbox.database()
    old, new = (sandbox.chat_controller(slack, provider, {"grpc.drain_delay": 0.01}) for _ in "12")
    for each in old, new:
        each.use_database(database)
    old.start().wait_online()
    new.start()
    chat, gate = slack.dm(), Gate(sandbox.dir)
    with contextlib.closing(Cable(int(old.address.split(":")[1]))) as balancer:
        runtime = sandbox.grpc_runtime(old, "--controller", f"127.0.0.1:{balancer.port}")
        witness = Raw(old.address)
        assert witness.call("ListModels", framed(b"")) == ("OK", "")
        provider.reply("Looking", gate.call)
        slack.write(chat, "one")
        gate.runs()
        balancer.lead_to(int(new.address.split(":")[1]))
        depart(old)
        new.wait_online()
        with witness.socket:  # The runtime's older connection has had GOAWAY by then too.
            while GOAWAY not in (received := witness.socket.recv(65536)):
                assert received
        assert not new.log.find("an agent has subscribed")
        gate.open()
        assert slack.wait_posts(chat, 2) == ["Looking", "OK"]
        assert old.master.wait() == 0
        new.log.wait("an agent has subscribed")
        slack.write(chat, "two")
        assert slack.wait_posts(chat, 3) == ["Looking", "OK", "OK"]
        assert len(gate.runs()) == 1 and len(provider.requests) == 3
        assert provider.requests[1].dialogue[-1][0] == "result"
        assert runtime.close() == []
