"""Puts the same work through Tightbeam and other proxies, and prints the figures as Markdown."""

import argparse
import json
import signal
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Callable

from . import install, machine, provider, report, rows
from .goals import ADDED
from .growth import Growth
from .isolation import isolated_scratch
from .others import Direct, LiteLlm, Nginx, Portkey
from .peer import Peer
from .process import Failure
from .publish import publish
from .results import TENFOLD, USUAL, Results
from .tightbeam import Controller, HttpApi, Pod, Sidecars

_PEERS: dict[str, Callable[[Path], Peer]] = {
    "direct": Direct,
    "nginx": Nginx,
    "portkey": Portkey,
    "litellm": LiteLlm,
    "http": HttpApi,
    "grpc": Controller,
    "socket": Sidecars,
    "pod": Pod,
}


def _add_list(parser: argparse.ArgumentParser, flag: str, known: list[str],
              default: list[str]) -> None:
    def parse(text: str) -> list[str]:
        for name in set(text.split(",")) - set(known):
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {','.join(known)}")
        return [name for name in known if name in text.split(",")]

    text = f"some of {','.join(known)}; default: {','.join(default)}"
    parser.add_argument(flag, type=parse, default=default, help=text)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    _add_list(parser, "--peers", list(_PEERS), list(_PEERS))
    _add_list(parser, "--rows", [*rows.ROWS, "growth"], rows.ROWS)
    parser.add_argument("--runs", type=int, help="default: 3, or 1 with --quick")
    parser.add_argument("--quick", action="store_true", help="a tenth of each size and time")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every sample")
    parser.add_argument("--publish", action="store_true", help="rewrite the figures in the docs")
    args = parser.parse_args()
    if "translated" in args.rows and "session" not in args.rows:
        parser.error("the row translated is compared with the row session; add that to --rows")
    args.shrink = 10 if args.quick else 1
    if args.runs is None:
        args.runs = 1 if args.quick else 3
    if args.runs < 1:
        parser.error("--runs must be at least 1")
    if args.publish and args.quick:
        parser.error("--quick only tries the benchmark; leave it out to publish")
    return args


def _new_peer(name: str, scratch: Path) -> Peer:
    return _PEERS[name](Path(tempfile.mkdtemp(dir=scratch)))


def _compare(args: argparse.Namespace, peers: list[str], scratch: Path, results: Results) -> None:
    for run in range(1, args.runs + 1):
        direct: rows.Figures = {}
        for name in peers:
            print(f"run {run} of {args.runs}: {name}", file=sys.stderr)
            with _new_peer(name, scratch) as peer:
                figures = rows.measure(peer, args.rows, args.shrink)
            for figure, value in figures.items():
                results.add(name, figure, value - direct.get(ADDED.get(figure, ""), 0))
            if name == "direct":
                direct = figures


def _grow(args: argparse.Namespace, scratch: Path, results: Results) -> None:
    print("growth", file=sys.stderr)
    growth = Growth(lambda: _new_peer("grpc", scratch), args.runs, args.shrink)
    for figure, is_tenfold, value in growth.measure():
        results.add(TENFOLD if is_tenfold else USUAL, figure, value)


def _measure(args: argparse.Namespace) -> Results:
    compares = args.rows != ["growth"]
    peers = list(args.peers) if compares else []
    if "direct" not in peers and {"first", "paced", "session"} & set(args.rows):
        peers.insert(0, "direct")  # Delays are reported less its own.
    skipped = {name: why for name in peers if (why := install.obstacle(name))}
    peers = [name for name in peers if name not in skipped]

    with isolated_scratch() as scratch:
        runs = "1 run" if args.runs == 1 else f"{args.runs} runs"
        setting = f"{machine.describe(peers, scratch)}\nMedian (range) of {runs}."
        if args.quick:
            setting += " Sizes are a tenth of those named."
        results = Results(setting, skipped)
        with provider.serving(scratch):
            if compares:
                _compare(args, peers, scratch, results)
            if "growth" in args.rows:
                _grow(args, scratch, results)
    return results


def main() -> None:
    args = _arguments()
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        results = _measure(args)
        print(report.markdown(results), end="")
        if args.json:
            args.json.write_text(json.dumps(asdict(results), indent=1) + "\n")
        if args.publish:
            publish(results)
    except (Failure, OSError) as failure:
        sys.exit(f"bench/run: {failure}")


main()
