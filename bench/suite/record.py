"""bench/record: lists, searches and pages on a large history, and what they cost a turn."""

import argparse
import http.client
import json
import os
import secrets
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from . import large_history, machine, provider
from .isolation import isolated_scratch
from .large_history import COMMON_WORD, LONG_CONVERSATION, LONG_TURNS, RARE_WORD
from .load import Work, new_name
from .process import Failure
from .report import median_and_range
from .tightbeam import BINARY, HTTP_PORT, WithClients
from .usage import CpuMeter

CONVERSATIONS = 100_000
CONSOLE_PORT = HTTP_PORT + 1
TRIES = 7
BUILD_LIMIT = 900  # Seconds.
COMMANDS = {
    "A list": ["conversations"],
    "A list of failed conversations, of which there are none": ["conversations", "--failed"],
    "A search for a rare word": ["search", RARE_WORD],
    "A search for the most common word": ["search", COMMON_WORD],
    "A search for that word twice in a row": ["search", f"{COMMON_WORD} {COMMON_WORD}"],
    "A search for that word in one tool": ["search", "--tool", "bash", COMMON_WORD],
}


class _Instance(WithClients):
    """The baseline, or else today's binary with a signing key."""

    def __init__(self, scratch: Path, binary: Path, protocol: str, history: Path, more: str = ""):
        key = f'signing_key_file = "{scratch}/signing.pem";' if binary == BINARY else ""
        settings = f'history = {{ dir = "{history}"; {key} }}; {more}'
        super().__init__(Path(tempfile.mkdtemp(dir=scratch)), protocol, settings)
        self.binary = binary

    def ask(self, *command: str) -> Any:
        line = [str(self.binary), *command, "--json", "-c", str(self.home / "0/tightbeam.conf")]
        done = subprocess.run(line, capture_output=True, text=True, check=False)
        if not done.stdout:
            raise Failure(f"{command[0]} failed: {done.stderr}")
        return json.loads(done.stdout)

    def wait_indexed(self) -> None:
        deadline = time.monotonic() + BUILD_LIMIT
        while not (answer := self.ask("conversations"))["complete"]:
            if "being built" not in answer["note"] or time.monotonic() > deadline:
                raise Failure(answer["note"])


def _time(action: Callable[[], None]) -> str:
    samples = []
    for _ in range(TRIES):
        began = time.monotonic()
        action()
        samples.append(1000 * (time.monotonic() - began))
    return median_and_range(samples)


def _command(instance: _Instance, command: list[str]) -> None:
    answer = instance.ask(*command)
    rows = answer.get("conversations") or answer.get("matches")
    if not answer["complete"] or bool(rows) == ("--failed" in command):
        raise Failure(f"{command} gave a wrong answer: {answer}")


def _page(token: str) -> None:
    request = {"conversation": LONG_CONVERSATION, "around": LONG_TURNS // 2}
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    with closing(http.client.HTTPConnection("127.0.0.1", CONSOLE_PORT)) as connection:
        connection.request("POST", "/api/query/page", json.dumps(request), headers)
        answer = json.load(connection.getresponse())
    if answer.get("turn_count") != LONG_TURNS or not answer["turns"]:
        raise Failure(f"the page is wrong: {str(answer)[:500]}")


def _measure_reading(scratch: Path, history: Path) -> None:
    token = secrets.token_hex(32)
    (scratch / "token").write_text(token)
    (scratch / "token").chmod(0o600)
    listen = f'listen = "127.0.0.1:{CONSOLE_PORT}";'
    console = f'console = {{ {listen} token_file = "{scratch}/token"; }};'
    with _Instance(scratch, BINARY, "grpc", history, console) as instance:
        began = time.monotonic()
        instance.launch()
        instance.servers[0].wait_listening(CONSOLE_PORT)
        instance.wait_indexed()
        size = sum(path.stat().st_size for path in (history / "index").iterdir())
        seconds = time.monotonic() - began
        print(f"Building the index took {seconds:.0f} s; it has {size / 1e6:.0f} MB.")
        print("\n|  | ms (the goal is under 200) |\n|---|---|")
        for title, command in COMMANDS.items():
            print(f"| {title} | {_time(partial(_command, instance, command))} |")
        print(f"| A page of {LONG_TURNS:,} turns | {_time(partial(_page, token))} |", flush=True)


def _start(scratch: Path, history: Path, binary: Path) -> float:
    with _Instance(scratch, binary, "grpc", history) as instance:
        return instance.start()


def _turn_cpu(scratch: Path, protocol: str, turns: int, binary: Path) -> float:
    with _Instance(scratch, binary, protocol, Path(tempfile.mkdtemp(dir=scratch))) as instance:
        instance.launch()
        settle = instance.wait_indexed if binary == BINARY else lambda: None
        work = instance.short_turns(Work(streams=16, turns=turns))
        instance.run(replace(work, turns=20, name=new_name()))
        settle()
        meter = CpuMeter(instance.pids)
        outcome = instance.run(work)[0]
        settle()
        return meter.microseconds() / outcome["turns"] / 1000


def _compare(title: str, measure: Callable[[Path], float], baseline: Path, runs: int) -> None:
    pairs = [(measure(baseline), measure(BINARY)) for _ in range(runs)]
    before, after = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    added = statistics.median(after) / statistics.median(before) - 1
    cells = [title, median_and_range(before), median_and_range(after), f"{added:+.0%}"]
    print(f"| {' | '.join(cells)} |", flush=True)


def _measure(baseline: Path, shrink: int) -> None:
    with isolated_scratch() as scratch, provider.serving(scratch):
        print(f"{machine.describe([], scratch)}\nMedian (range).\n")
        key = ["openssl", "genpkey", "-algorithm", "ed25519", "-out", "signing.pem"]
        subprocess.run(key, cwd=scratch, check=True)
        history = scratch / "history"
        size = large_history.write(history, CONVERSATIONS // shrink)
        os.sync()
        print(f"The history has {CONVERSATIONS // shrink:,} conversations and {size / 1e6:.0f} MB.")
        _measure_reading(scratch, history)
        print("\n|  | Baseline | With the record | Added |\n|---|---|---|---|")
        _compare("Start until a first answer, ms", partial(_start, scratch, history), baseline, 15)
        for protocol, name in ("http", "HTTP"), ("grpc", "gRPC"):
            cpu = partial(_turn_cpu, scratch, protocol, 600 // shrink)
            _compare(f"CPU per short turn over {name}, ms (the goal is 15%)", cpu, baseline, 3)


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/record", description=__doc__)
    parser.add_argument("baseline", type=Path, help="a binary without the index and checkpoints")
    parser.add_argument("--quick", action="store_true", help="a tenth of the history and turns")
    args = parser.parse_args()
    try:
        _measure(args.baseline.absolute(), 10 if args.quick else 1)
    except (Failure, OSError) as failure:
        sys.exit(f"bench/record: {failure}")


main()
