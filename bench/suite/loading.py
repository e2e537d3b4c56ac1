"""bench/loading: the first turn after a start, on logs of two sizes with the same window."""

import argparse
import hashlib
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path

from . import machine, provider
from .isolation import isolated_scratch
from .load import Work
from .process import Failure
from .report import median_and_range
from .tightbeam import BINARY, WithClients

SHORT, LONG = 10**7, 10**9  # Bytes.
WINDOW = 20  # Turns.
TRIES = 7
WORDS = "lorem ipsum dolor sit amet " * 150


def _own_turn(turn: int) -> Iterator[str]:
    end = f'"v":1,"turn":{turn}'
    yield f'"event":"turn","model":"default","request_id":"r{turn}","messages":1,{end}'
    yield f'"role":"user","content":[{{"type":"text","text":"{turn} {WORDS}"}}],{end}'
    yield f'"event":"window","keeps":{2 * WINDOW - 1},{end}'
    answer = f'"content":[{{"type":"text","text":"Answer {turn}."}}],"stop_reason":"end_turn"'
    yield f'"role":"assistant",{answer},{end}'


def _relayed_turn(turn: int) -> Iterator[str]:
    """Piece 1 has the fields. Each turn then adds the last answer and a question."""
    end = f'"v":2,"turn":{turn}'
    before = f'{{"role":"assistant","content":"Answer {turn - 1}."}}'
    pieces = '{"model":"gpt-4o-mini"}' if turn == 1 else before
    first = max(2, 2 * (turn - WINDOW + 1))
    yield (
        f'"event":"request","model":"default","endpoint":"chat","first_piece":{2 * turn - 1},'
        f'"pieces":[{pieces},{{"role":"user","content":"{turn} {WORDS}"}}],'
        f'"lists":{{"fields":[[1,1]],"messages":[[{first},{2 * turn - first + 1}]]}},{end}'
    )
    answer = f'"content":[{{"type":"text","text":"Answer {turn}."}}],"stop_reason":"end_turn"'
    yield f'"role":"assistant",{answer},"model":"default","keys":["{turn:032x}"],{end}'


def _write_log(path: Path, size: int, members_of: Callable[[int], Iterator[str]]) -> None:
    seq, prev = count(1), "0" * 64
    with path.open("wb") as log:
        for turn in count(1):
            for members in members_of(turn):
                link = f'"seq":{next(seq)},"prev":"{prev}"'
                line = f'{{"ts":"2027-01-01T00:00:00.000Z",{members},{link}}}'.encode()
                prev = hashlib.sha256(line).hexdigest()
                log.write(line + b"\n")
            if log.tell() >= size:
                return


def _conversation(size: int) -> str:
    """As the load client calls the first one of a work whose name is `size`."""
    return f"c{size}-0"


class _Instance(WithClients):
    def __init__(self, scratch: Path, protocol: str) -> None:
        settings = f'history = {{ dir = "{scratch}/history"; }};'
        super().__init__(Path(tempfile.mkdtemp(dir=scratch)), protocol, settings)

    def reset(self, size: int) -> None:
        conf = self.home / "0/tightbeam.conf"
        line = [str(BINARY), "reset", "-c", str(conf), "--conversation", _conversation(size)]
        done = subprocess.run(line, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise Failure(f"reset failed: {done.stderr}")


def _first_turn(scratch: Path, protocol: str, size: int, then_resets: bool = False) -> float:
    """Milliseconds. A turn of another conversation has started the Job."""
    with _Instance(scratch, protocol) as instance:
        instance.start()
        outcome = instance.run(Work(name=size))[0]
        if then_resets:
            instance.reset(size)
        return outcome["turn_p50"] / 1000


def _compare(title: str, scratch: Path, protocol: str, sizes: list[int]) -> None:
    tries = [[_first_turn(scratch, protocol, size) for size in sizes] for _ in range(TRIES)]
    columns = [list(column) for column in zip(*tries)]
    short, long = [statistics.median(column) for column in columns]
    cells = [median_and_range(column) for column in columns]
    print(f"| {title} | {' | '.join(cells)} | {long / short:.2f} |", flush=True)


def _measure(sizes: list[int]) -> None:
    with isolated_scratch() as scratch, provider.serving(scratch):
        print(f"{machine.describe([], scratch)}\nThe first turn, in ms: median (range).\n")
        heads = " | ".join(f"{size // 10**6:,} MB" for size in sizes)
        print(f"|  | {heads} | Ratio (the goal is 2 at most) |\n|---|---|---|---|")
        for protocol, name, turn in ("grpc", "gRPC", _own_turn), ("http", "HTTP", _relayed_turn):
            logs = scratch / "history/conversations"
            logs.mkdir(parents=True)
            for size in sizes:
                _write_log(logs / f"{_conversation(size)}.ndjson", size, turn)
            os.sync()
            whole = " | ".join(f"{_first_turn(scratch, protocol, size):.0f}" for size in sizes)
            print(f"| {name}, once, with no saved point | {whole} | |", flush=True)
            _compare(name, scratch, protocol, sizes)
            if protocol == "grpc":
                for size in sizes:
                    _first_turn(scratch, protocol, size, then_resets=True)
                _compare(f"{name}, after `reset`", scratch, protocol, sizes)
            shutil.rmtree(logs.parent)


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/loading", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a long log of 100 MB, not 1 GB")
    try:
        _measure([SHORT, LONG // 10 if parser.parse_args().quick else LONG])
    except (Failure, OSError) as failure:
        sys.exit(f"bench/loading: {failure}")


main()
