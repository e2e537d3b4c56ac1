"""One turn over gRPC. The generated messages are all that a Python client needs."""

import os
import re
import sys
from typing import Any

import grpc
import tightbeam_pb2 as pb

MAX_RETRIES = 3

_channel = grpc.insecure_channel(os.environ.get("TIGHTBEAM_CONTROLLER_ADDR", "127.0.0.1:9090"))
_turn = _channel.unary_stream(
    "/tightbeam.v1.TightbeamController/Turn",
    pb.TurnRequest.SerializeToString,
    pb.TurnEvent.FromString,
)


def _credentials() -> list[tuple[str, str]]:
    """The token, as a call's metadata. A controller that asks for none needs neither variable."""
    token, path = os.environ.get("TIGHTBEAM_TOKEN", ""), os.environ.get("TIGHTBEAM_TOKEN_FILE")
    if path and not token:
        try:
            with open(path, encoding="utf-8-sig", errors="replace") as file:
                token = file.read()
        except OSError as failure:
            sys.exit(f"TIGHTBEAM_TOKEN_FILE: {failure}")
    elif not token:
        return []
    # gRPC's own complaint would quote the token.
    if not re.fullmatch("[!-~]+", token.strip()):
        sys.exit("TIGHTBEAM_TOKEN or its file must hold one token, and nothing else")
    return [("authorization", f"Bearer {token.strip()}")]


def call(method: str, request: Any, response_type: Any) -> Any:
    """Calls a method that has one response, and exits if that fails."""
    send = _channel.unary_unary(
        f"/tightbeam.v1.TightbeamController/{method}",
        type(request).SerializeToString,
        response_type.FromString,
    )
    try:
        return send(request, metadata=_credentials())
    except grpc.RpcError as failure:
        sys.exit(f"{failure.code().name}: {failure.details()}")


def text(words: str) -> list[pb.ContentBlock]:
    return [pb.ContentBlock(text=pb.TextBlock(text=words))]


def _ending(request: pb.TurnRequest, show: bool) -> pb.TurnEvent:
    """Returns the last event, which is `complete` or `error`."""
    try:
        for event in _turn(request, metadata=_credentials()):
            if show and event.HasField("content_delta"):
                print(event.content_delta.text, end="", flush=True)
    except grpc.RpcError as failure:
        sys.exit(f"{failure.code().name}: {failure.details()}")
    return event


def turn(request: pb.TurnRequest, show: bool = True) -> pb.TurnComplete:
    """Prints the answer as it comes, and exits if the turn fails."""
    for _ in range(1 + MAX_RETRIES):
        event = _ending(request, show)
        if event.HasField("complete"):
            if show and event.complete.content:
                print()
            return event.complete
        # After these two, Tightbeam has mended the history. It does not double the messages.
        if event.error.kind not in (pb.TurnError.TOO_LONG, pb.TurnError.THINKING):
            break
    sys.exit(f"error {event.error.code}: {event.error.message}")
