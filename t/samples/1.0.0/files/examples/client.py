"""One turn over gRPC. The generated messages are all that a Python client needs."""

import os
import sys

import grpc
import tightbeam_pb2 as pb

MAX_RETRIES = 3

_channel = grpc.insecure_channel(os.environ.get("TIGHTBEAM_CONTROLLER_ADDR", "127.0.0.1:9090"))
_turn = _channel.unary_stream(
    "/tightbeam.v1.TightbeamController/Turn",
    pb.TurnRequest.SerializeToString,
    pb.TurnEvent.FromString,
)


def text(words: str) -> list[pb.ContentBlock]:
    return [pb.ContentBlock(text=pb.TextBlock(text=words))]


def _ending(request: pb.TurnRequest, show: bool) -> pb.TurnEvent:
    """Returns the last event, which is `complete` or `error`."""
    try:
        for event in _turn(request):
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
