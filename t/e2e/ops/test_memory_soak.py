"""A seeded mix of heavy work under a real memory limit kills no process, and fails no bystander.

A controller serves gRPC and HTTP, and a sidecar its socket and HTTP, each in a cgroup of 512 MiB.
"""

import collections
import contextlib
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from fakes.images import png
from harness import socket_client
from harness.contract import image, pb, user
from harness.heavy_load import (
    MIB, answering_provider, ask_unless_refused, assert_none_was_killed, stall_frame,
    stall_grpc_uploads, start_within,
)
from harness.http_client import HttpClient
from harness.raw_grpc import Raw, framed

SECONDS = float(os.environ.get("TB_TEST_SOAK_SECONDS", 12))
SEED = int(os.environ.get("TB_TEST_SEED", 1))
LIMIT_MIB = 512
STALLS_KEPT = 40  # The oldest stalled connection is closed when there are more.
HISTORIES = 24
# All but the bystanders rest between bursts, so that a long soak does not fill the disk.
BURST, REST = 20, 20


class Soak:
    def __init__(self, sandbox, protocol):
        provider = answering_provider(sandbox)
        self.protocol = protocol
        self.controller = sandbox.controller(provider, self._settings(sandbox))
        self.daemon = sandbox.daemon(provider, self._settings(sandbox))
        self.cgroups = {
            each: start_within(sandbox, each, LIMIT_MIB) for each in (self.controller, self.daemon)
        }
        self.agent = self.controller.agent(deadline=120)
        self.runtime = self.daemon.connect(socket_client.Runtime).register()
        self.start = time.monotonic()
        self.slowest = collections.Counter()
        self.has_failed = threading.Event()
        self.done = collections.Counter()
        self.stalls = collections.deque()
        self.peak_mib = collections.Counter()

    @staticmethod
    def _settings(sandbox):
        return {"http.listen": sandbox.free_address(), "log_level": "info"}

    def repeat(self, seed, steps, rests):
        """Takes random steps until the end, and at least one of its own."""
        rng = random.Random(f"{SEED}/{seed}")
        first = [steps[seed % len(steps)]]
        try:
            while not self.has_failed.is_set() and ((age := self.age()) < SECONDS or first):
                if rests and not first and age % (BURST + REST) > BURST:
                    self.has_failed.wait(0.2)
                    continue
                step = first.pop() if first else rng.choice(steps)
                has_succeeded = step(rng) is not False
                name = step.__name__
                self.done[name] += has_succeeded
                self.slowest[name] = max(self.slowest[name], round(self.age() - age, 1))
        except BaseException:
            self.has_failed.set()
            raise

    def age(self):
        return time.monotonic() - self.start

    def http(self, instance):
        return contextlib.closing(
            HttpClient(instance.settings["http"]["listen"], self.protocol, "any"))

    def either(self, rng):
        return rng.choice((self.controller, self.daemon))

    def keep(self, connection):
        self.stalls.append(connection)
        if len(self.stalls) > STALLS_KEPT:
            self.stalls.popleft().close()

    def post(self, rng, body):
        with self.http(self.either(rng)) as client:
            connection = client.connect()
            connection.settimeout(120)
            exchange = client.post(body, stream=rng.random() < 0.5, connection=connection)
            assert exchange.status in (200, 429, 503), exchange.received[:300]
            return exchange.status == 200 and not exchange.was_cut

    # ---- Heavy work, which may be refused ----

    def large_history(self, rng):
        name = f"history{rng.randrange(HISTORIES)}-{self.done['large_history'] // 100}"
        is_new = not self.controller.history(name).path.exists()
        text = rng.choice(("x" * 10 * MIB, "\0" * 2 * MIB)) if is_new else "hi"
        return ask_unless_refused(self.agent, text, conversation=name)

    def large_image(self, rng):
        picture = image(png() + bytes(rng.randint(2, 18) * MIB))
        return ask_unless_refused(
            self.agent, user(picture), conversation=f"image{rng.getrandbits(40)}")

    def large_answer(self, rng):
        return ask_unless_refused(
            self.agent, f"answer={rng.randint(1, 13)}", conversation=f"answer{rng.getrandbits(40)}")

    def large_body(self, rng):
        return self.post(rng, self.protocol.request("x" * rng.randint(2, 24) * MIB))

    def many_values(self, rng):
        return self.post(rng, self.protocol.request() | {"x": [0] * rng.randint(1, 9) * 100_000})

    def large_frame(self, rng):
        picture = socket_client.image(png() + bytes(rng.randint(1, 4) * MIB))
        content = rng.choice(([picture], "x" * rng.randint(1, 4) * MIB))
        self.runtime.socket.settimeout(120)
        last = self.runtime.turn(socket_client.user(content)).last
        assert "result" in last or "memory" in last["error"]["message"], last
        return "result" in last

    # ---- Stalls ----

    def stalled_grpc_upload(self, rng):
        self.keep(stall_grpc_uploads(self.controller, rng.randint(1, 3), rng.randint(2, 12)).socket)

    def stalled_grpc_reader(self, rng):
        request = pb.TurnRequest(messages=[user(f"answer={rng.randint(4, 13)}")],
                                 conversation=f"unread{rng.getrandbits(40)}")
        raw = Raw(self.controller.address)
        raw.http.send_data(raw.open("Turn"), framed(request.SerializeToString()), end_stream=True)
        raw.socket.sendall(raw.http.data_to_send())
        self.keep(raw.socket)
        self.has_failed.wait(0.5)

    def stalled_http_upload(self, rng):
        client = self.http(self.either(rng)).thing
        size = rng.randint(8, 30) * MIB
        with contextlib.suppress(ConnectionError):
            client.connect().sendall(client.head(self.protocol.path(), size) + bytes(size - 1))
        self.keep(client)

    def stalled_http_reader(self, rng):
        client = self.http(self.either(rng)).thing
        client.send(self.protocol.request(f"answer={rng.randint(4, 13)}"),
                    stream=rng.random() < 0.5)
        self.keep(client)
        self.has_failed.wait(0.5)

    def stalled_frames(self, rng):
        for _ in range(rng.randint(1, 6)):
            connection = socket_client.Connection(self.daemon.socket_path)
            stall_frame(connection.socket, 15, 0.3)
            self.keep(connection)

    # ---- Bystanders, which must succeed ----

    def small_grpc_turn(self, rng):
        with contextlib.closing(self.controller.agent()) as agent:
            text = "y" * rng.choice((2, 2, 2, 300_000))
            assert agent.ask(text, conversation=f"small{rng.getrandbits(40)}") == "OK"
            assert agent.ask("hi", conversation="bystander") == "OK"
        self.has_failed.wait(0.1)

    def small_http_turn(self, rng):
        with self.http(self.either(rng)) as client:
            assert client.ask("y" * rng.choice((2, 2, 2, 300_000))).text == "OK"
        self.has_failed.wait(0.1)

    def note_memory(self, rng):
        for instance, cgroup in self.cgroups.items():
            name = type(instance).__name__
            self.peak_mib[name] = max(self.peak_mib[name], cgroup.anonymous_mib())
        self.has_failed.wait(0.05)


def test_heavy_work_kills_no_process_and_fails_no_bystander(sandbox, protocol):
    soak = Soak(sandbox, protocol)
    heavy = (soak.large_history, soak.large_image, soak.large_answer, soak.large_body,
             soak.many_values)
    stalls = (soak.stalled_grpc_upload, soak.stalled_grpc_reader, soak.stalled_http_upload,
              soak.stalled_http_reader, soak.stalled_frames)
    bystanders = (soak.small_grpc_turn, soak.small_http_turn)
    crews = [heavy] * 8 + [(soak.large_frame,), stalls, stalls]
    with ThreadPoolExecutor(len(crews) + 3) as pool:
        runs = [pool.submit(soak.repeat, number, steps, True) for number, steps in enumerate(crews)]
        runs += [pool.submit(soak.repeat, 0, [step], False)
                 for step in (*bystanders, soak.note_memory)]
    for stall in soak.stalls:
        stall.close()
    print(f"seed {SEED}: {dict(soak.done)}; peaks in MiB: {dict(soak.peak_mib)}")
    print(f"the slowest of each, in seconds: {dict(soak.slowest)}")
    for instance, cgroup in soak.cgroups.items():
        assert_none_was_killed(instance, cgroup)
    for run in runs:
        run.result()
    for step in (*heavy, soak.large_frame, *bystanders):
        assert soak.done[step.__name__] > SECONDS // 60, f"{step.__name__} made no progress"
