"""Three replicas on a PostgreSQL of their own, with providers, a Slack channel and the runtime."""

import secrets

from fakes.slack import FakeSlack

from ..cable import Cable
from ..channels import inbox
from ..controller import Controller
from ..http_api import point_at
from ..http_protocols import PROTOCOLS
from ..proof import make_key
from ..replicas import start_all
from ..sandbox import Sandbox, model
from ..waiting import becomes_true
from .model import Model

TIMEOUT = 1.0  # history.postgres_timeout
BUDGET_TOKENS = 10_000  # What a client's dollar buys. Prompts are free.
MODELS = {"main": "messages", "gpt": "responses", "gemini": "gemini"}  # And a protocol of each.
_PRICES = [{"match": "*", "input": 0.0, "output": 100.0}]


class Rig:
    def __init__(self, sandbox: Sandbox, seed: int, payer_count: int) -> None:
        """Starts all of it."""
        server = sandbox.database_server({"track_commit_timestamp": "on"}).start()
        self.database = sandbox.database(server)
        self.database.create_tables()
        self.slack = sandbox.platform(FakeSlack())
        self.model = Model(seed, 1.5 * TIMEOUT)
        self.payers = [f"payer{number}" for number in range(payer_count)]
        self.tokens = {name: "tb-" + secrets.token_hex(24) for name in ("default", *self.payers)}
        for name, token in self.tokens.items():
            (sandbox.dir / name).write_text(token + "\n")
        private_key, self.public_key = make_key(sandbox.dir)
        settings = {
            "log_level": "info",
            "grpc.token_file": sandbox.dir / "default",
            "grpc.drain_delay": 0.05,
            "grpc.drain_timeout": 2 * TIMEOUT,
            "history.postgres_timeout": TIMEOUT,
            "history.signing_key_file": private_key,
            "models": [model(name, prices=_PRICES) for name in MODELS],
            "clients": [{"name": "default"}] + [
                {"name": name, "token_file": sandbox.dir / name, "daily_usd": 1.0, "concurrency": 3}
                for name in self.payers],
        }
        providers = {name: sandbox.provider(PROTOCOLS[MODELS[name]].provider) for name in MODELS}
        for provider in providers.values():
            self.model.play(provider)
        self.replicas: list[Controller] = []
        for _ in range(3):
            listener = {"http.listen": sandbox.free_address()}
            replica = sandbox.chat_controller(self.slack, None, settings | listener)
            for name, provider in providers.items():
                point_at(replica.credentials(name), provider, PROTOCOLS[MODELS[name]])
            replica.use_database(self.database)
            self.replicas.append(replica)
        self.cables = {replica: sandbox.cable(replica) for replica in self.replicas}

        self.balancer = Cable(port_of(self.replicas[0]))
        self.replicas[0].close_first(self.balancer)
        self.runtime = sandbox.grpc_runtime(
            self.replicas[0], "--token-file", str(sandbox.dir / "default"),
            "--controller", f"127.0.0.1:{self.balancer.port}")
        start_all(self.replicas)
        # Until the leader knows of an agent, it answers chat messages by itself.
        assert becomes_true(lambda: inbox(self.replicas[0], "agent"))


def port_of(replica: Controller) -> int:
    return int(replica.address.rpartition(":")[2])
