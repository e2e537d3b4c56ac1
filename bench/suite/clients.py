"""bench/clients: what 1,000 clients cost a turn, and what one client's flood does to another."""

import argparse
import hashlib
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from . import machine, provider
from .flood import flooding
from .isolation import isolated_scratch
from .load import UNLIMITED, Load, Work, new_name
from .process import Failure
from .report import median_and_range
from .tightbeam import GRPC_PORT, HTTP_PORT, WithClients

MAX_OPEN = 200
QUIET, NOISY = 1, 2
ROWS = {
    "cpu_0": "CPU per short turn without `clients`, ms",
    "cpu_1": "CPU per short turn with 1 client, ms",
    "cpu_1000": "CPU per short turn with 1,000 clients, ms",
    "calm": "First delta, p99, ms",
    "flood": "Added to that by another's flood, ms (the goal is under 20)",
    "busy": "Added to that by another's 64 streams of short turns, ms",
}


def _token(client: int) -> str:
    return f"client-{client}"


def _settings(clients: int) -> str:
    hashes = [hashlib.sha256(_token(n + 1).encode()).hexdigest() for n in range(clients)]
    entries = ", ".join(
        f'{{ name = "c{n + 1}"; token_sha256 = "{digest}"; requests_per_minute = 10000000; }}'
        for n, digest in enumerate(hashes)
    )
    limits = f"turns = {{ max_open = {MAX_OPEN}; }}; max_memory_mib = 256;"
    return f"{limits} clients = ( {entries} );" if clients else limits


def _turn_cpu(peer: WithClients, quick: bool) -> float:
    work = peer.short_turns(Work(streams=16, turns=20 if quick else 200, client=QUIET))
    peer.run(replace(work, turns=20, name=new_name()))
    return peer.run(work)[1] / 1000


def _first_p99(peer: WithClients, quick: bool) -> float:
    work = peer.short_turns(Work(turns=20 if quick else 2000, client=QUIET))
    return peer.run(work)[0]["first_p99"] / 1000


def _delays(peer: WithClients, quick: bool) -> dict[str, float]:
    _turn_cpu(peer, quick)
    calm = _first_p99(peer, quick)
    held = Work(deltas=2, hold=True, streams=MAX_OPEN * 9 // 10, client=NOISY)
    with Load(held, ["grpc", str(GRPC_PORT)]) as load:
        load.begin()
        load.wait_open()
        with flooding(HTTP_PORT, GRPC_PORT, _token(NOISY)):
            flood = _first_p99(peer, quick)
        provider.release()
        load.outcome()
    with peer.load(peer.short_turns(Work(streams=64, turns=UNLIMITED, client=NOISY))) as load:
        load.begin()
        load.wait_open()
        busy = _first_p99(peer, quick)
    return {"calm": calm, "flood": flood - calm, "busy": busy - calm}


def _run(protocol: str, scratch: Path, quick: bool) -> dict[str, float]:
    figures: dict[str, float] = {}
    for clients in 0, 1, 1000, 2:
        with WithClients(Path(tempfile.mkdtemp(dir=scratch)), protocol, _settings(clients)) as peer:
            peer.launch()
            if clients == 2:
                figures |= _delays(peer, quick)
            else:
                figures[f"cpu_{clients}"] = _turn_cpu(peer, quick)
    return figures


def _measure(runs: int, quick: bool) -> None:
    with isolated_scratch() as scratch:
        print(f"{machine.describe([], scratch)}\nMedian (range) of {runs}.\n")
        with provider.serving(scratch):
            columns = [
                [_run(way, scratch, quick) for _ in range(runs)] for way in ("http", "grpc")
            ]
    print("|  | HTTP | gRPC |\n|---|---|---|")
    for row, title in ROWS.items():
        cells = [median_and_range([figures[row] for figures in column]) for column in columns]
        print(f"| {title} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/clients", description=__doc__)
    parser.add_argument("--runs", type=int, default=3, choices=range(1, 100), metavar="N")
    parser.add_argument("--quick", action="store_true", help="only 20 turns in each stream")
    args = parser.parse_args()
    try:
        _measure(args.runs, args.quick)
    except (Failure, OSError) as failure:
        sys.exit(f"bench/clients: {failure}")


main()
