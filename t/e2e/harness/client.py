"""A gRPC connection to a controller, through grpcio: a client that shares no code with ours."""

from pathlib import Path
from typing import Any, Optional

import grpc

from fakes import DEADLINE

from .contract import SERVICE, pb

_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),  # A connection of its own, closed with the channel.
    ("grpc.max_receive_message_length", -1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 100),
]


class Client:
    def __init__(
        self, address: str, token: Optional[str] = None, ca: Optional[Path] = None,
        deadline: float = DEADLINE,
    ) -> None:
        self.deadline = deadline
        self.metadata = [] if token is None else [("authorization", f"Bearer {token}")]
        if ca:
            credentials = grpc.ssl_channel_credentials(ca.read_bytes())
            self.channel = grpc.secure_channel(address, credentials, _OPTIONS)
        else:
            self.channel = grpc.insecure_channel(address, _OPTIONS)

    def method(self, name: str) -> Any:
        """A stub for one RPC of the contract."""
        method = pb.DESCRIPTOR.services_by_name["TightbeamController"].methods_by_name[name]
        shape = {
            "Turn": "unary_stream", "Subscribe": "unary_stream",
            "StreamTurnResult": "stream_unary", "ChannelStream": "stream_stream",
        }
        return getattr(self.channel, shape.get(name, "unary_unary"))(
            f"/{SERVICE}/{name}",
            request_serializer=getattr(pb, method.input_type.name).SerializeToString,
            response_deserializer=getattr(pb, method.output_type.name).FromString,
        )

    def close(self) -> None:
        self.channel.close()
