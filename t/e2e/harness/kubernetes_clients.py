"""A controller in the fake cluster whose clients are TightbeamClient resources."""

import contextlib
import hashlib
from typing import Any, Iterator, Optional

import grpc

from fakes.account_tokens import SigningKey, claims

from . import config
from .contract import pb
from .http_client import HttpClient
from .http_protocols import PROTOCOLS
from .kubernetes import NAMESPACE, FakeCluster
from .sandbox import Sandbox

BAD, LATER = grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.UNAVAILABLE


def sha256(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


class ClientsCluster:
    def __init__(self, sandbox: Sandbox, cluster: FakeCluster) -> None:
        """Not yet started."""
        self.cluster, self.controller = cluster, cluster.controller
        self.http_address = sandbox.free_address()
        self.key = self.new_key("first")
        cluster.api.keys = [self.key.jwk()]
        self.controller.configure({"kubernetes.clients": True, "http.listen": self.http_address})

    def start(self, changes: Optional[config.Settings] = None) -> "ClientsCluster":
        self.cluster.start(changes)
        self.controller.log.wait("info master: the catalog has ")
        return self

    def new_key(self, name: str, algorithm: str = "ES256") -> SigningKey:
        return SigningKey(self.controller.dir / f"{name}.key", algorithm)

    def token(self, account: str = "coder", namespace: str = NAMESPACE, **changes: Any) -> str:
        return self.key.sign(claims(namespace, account, **changes))

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """For one change to the clients or the keys; ends once the controller has it."""
        mark = self.controller.log.mark()
        yield
        self.controller.log.wait(r"info master: the cluster has \d+ usable clients", mark)

    def refusal(self, token: Optional[str]) -> Optional[tuple[grpc.StatusCode, str]]:
        """None if the token is let in. gRPC and HTTP must agree."""
        http = HttpClient(self.http_address, PROTOCOLS["messages"], token)
        with contextlib.closing(http):
            status = http.get("/v1/models").status
        try:
            self.controller.agent(token=token).models()
        except grpc.RpcError as error:
            assert status == {BAD: 401, LATER: 503}[error.code()]
            return error.code(), error.details()
        assert status == 200
        return None

    def subscribe(self, token: str) -> Any:
        agent = self.controller.agent(token=token)
        stream = agent.method("Subscribe")(
            pb.SubscribeRequest(), timeout=agent.deadline, metadata=agent.metadata)
        stream.initial_metadata()
        return stream
