"""bench/replicas: what a short turn costs on PostgreSQL, with one replica and with three."""

import argparse
import statistics
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from . import machine, provider
from .database import CONNECTION, Database
from .isolation import isolated_scratch
from .load import Work, new_name
from .process import Failure
from .report import median_and_range
from .tightbeam import Replicas
from .usage import CpuMeter

# The title, how many agents work at once with one replica and with three, and their turns in all.
LOADS = {
    "staying": ("16 agents for each replica, each staying there", 16, 48, 4800),
    "moving": ("16 agents for each replica, moving with each turn", 16, 48, 4800),
    "spread": ("48 agents in all, moving with each turn", 48, 48, 4800),
    "alone": ("one agent, moving with each turn", 1, 1, 1200),
}
GROWTH_MAX = 1.25
ROWS = {
    "ours": "CPU in Tightbeam, ms",
    "database": "CPU in the database, ms",
    "statements": "Statements",
    "wal": "Write-ahead log, KB",
}


def _run(scratch: Path, protocol: str, count: int, work: Work) -> dict[str, float]:
    with (Database(Path(tempfile.mkdtemp(dir=scratch))) as database,
          Replicas(Path(tempfile.mkdtemp(dir=scratch)), protocol, count, CONNECTION) as peer):
        peer.launch()
        peer.run(peer.short_turns(replace(work, turns=work.turns // 10, name=new_name())))
        peer.finish_indexing()
        statements, wal = database.statements(), database.wal_bytes()
        meter, before = CpuMeter(peer.pids), database.cpu_microseconds()
        turns = peer.run(peer.short_turns(work))[0]["turns"]
        peer.finish_indexing()
        totals = {
            "ours": meter.microseconds() / 1000,
            "database": (database.cpu_microseconds() - before) / 1000,
            "statements": database.statements() - statements,
            "wal": (database.wal_bytes() - wal) / 1000,
        }
    return {row: total / turns for row, total in totals.items()}


def _print_rows(one: list[dict[str, float]], three: list[dict[str, float]]) -> None:
    for row, title in ROWS.items():
        few, many = [run[row] for run in one], [run[row] for run in three]
        growth = statistics.median(many) / statistics.median(few)
        verdict = "" if row == "wal" else ", met" if growth <= GROWTH_MAX else ", **missed**"
        cells = [title, median_and_range(few), median_and_range(many), f"{growth:.2f}×{verdict}"]
        print(f"| {' | '.join(cells)} |", flush=True)


def _measure(loads: list[str], runs: int, shrink: int) -> None:
    with isolated_scratch() as scratch, provider.serving(scratch):
        print(f"{machine.describe([], scratch)}\nMedian (range) of {runs}.\n")
        print("| For each short turn | One replica | Three | Growth |\n|---|---|---|---|")
        for protocol, name in ("http", "HTTP"), ("grpc", "gRPC"):
            for load in loads:
                title, few, many, turns = LOADS[load]
                print(f"| **{name}, {title}** |  |  |  |")
                pairs = [[_run(scratch, protocol, count,
                               Work(streams=agents, turns=turns // agents // shrink,
                                    stays=load == "staying"))
                          for count, agents in ((1, few), (3, many))] for _ in range(runs)]
                _print_rows([one for one, _ in pairs], [three for _, three in pairs])


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/replicas", description=__doc__)
    parser.add_argument("--runs", type=int, default=3, choices=range(1, 100), metavar="N")
    parser.add_argument("--quick", action="store_true", help="a tenth of the turns")
    parser.add_argument("--load", choices=LOADS, action="append", help="only these rows")
    args = parser.parse_args()
    try:
        _measure(args.load or list(LOADS), args.runs, 10 if args.quick else 1)
    except (Failure, OSError) as failure:
        sys.exit(f"bench/replicas: {failure}")


main()
