"""bench/syncs: parallel turns on a disk whose syncs are slow."""

import argparse
import statistics
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from fakes.held_calls import SYNCS, HeldCalls, after

from . import machine, provider
from .isolation import isolated_scratch
from .load import SECOND, Work
from .process import Failure
from .tightbeam import WithClients


def _seconds(scratch: Path, disk: HeldCalls, protocol: str, history: Path, work: Work) -> float:
    """Each instance is new, so it has to load the conversations that exist."""
    settings = f'history = {{ dir = "{history}"; }};'
    with WithClients(Path(tempfile.mkdtemp(dir=scratch)), protocol, settings) as instance:
        disk.run(instance.launch)
        instance.run(Work())  # Starts the Job.
        outcome = instance.run(work)[0]
    if outcome["turns"] != work.streams:
        raise Failure(f"{outcome['turns']} of {work.streams} turns were answered")
    return (outcome["ended"] - outcome["started"]) / SECOND


def _measure(turns: int, milliseconds: int, runs: int) -> None:
    with isolated_scratch() as scratch, provider.serving(scratch):
        print(f"{machine.describe([], scratch)}\nMedian (range).\n")
        print(f"| {turns} parallel turns, {milliseconds} ms for a sync | s (the goal is under 2) |")
        print("|---|---|")
        with closing(HeldCalls(SYNCS, after(milliseconds / 1000))) as disk:
            for protocol, name in ("grpc", "gRPC"), ("http", "HTTP"):
                histories = [Path(tempfile.mkdtemp(dir=scratch)) for _ in range(runs)]
                work = Work(streams=turns)
                for kind in "New", "Existing":
                    samples = [_seconds(scratch, disk, protocol, each, work) for each in histories]
                    print(f"| {kind} conversations over {name} | {statistics.median(samples):.2f} "
                          f"({min(samples):.2f} to {max(samples):.2f}) |", flush=True)
                if (count := len(list(histories[0].glob("conversations/*.ndjson")))) > turns + 2:
                    raise Failure(f"the second turns began new conversations: there are {count}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/syncs", description=__doc__)
    parser.add_argument("--turns", type=int, default=200)
    parser.add_argument("--sync-ms", type=int, default=20, help="added to each sync")
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    try:
        _measure(args.turns, args.sync_ms, args.runs)
    except (Failure, OSError) as failure:
        sys.exit(f"bench/syncs: {failure}")


main()
