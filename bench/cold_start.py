"""Times Turn calls through the Service, from the call to the first delta of tiny-llm's answer.

A cold turn finds no Job and no pod, though the node has the image. A warm one follows it at once.
"""

import argparse
import gzip
import statistics
import tempfile
import time
from pathlib import Path

from cluster.images import Image, build
from cluster.installation import JOBS, Installation, model, secret, tiny_keys
from cluster.site import prepared
from cluster.tool import running
from harness import tiny_llm


def print_sizes(images: dict[str, Image]) -> None:
    for role, image in images.items():
        plain = sum(map(len, image.layers))
        packed = sum(len(gzip.compress(layer, 6)) for layer in image.layers)
        print(f"tightbeam-{role}: {plain / 1e6:.1f} MB, {packed / 1e6:.1f} MB with gzip")


def first_delta(tightbeam: Installation, name: str, conversation: str) -> float:
    start = time.monotonic()
    turn = tightbeam.agent.start("Hello", model=name, conversation=conversation)
    turn.next_delta()
    seconds = time.monotonic() - start
    assert turn.text() == tiny_llm.GREETING
    return seconds


def print_times(tightbeam: Installation, runs: int) -> None:
    times: dict[str, list[float]] = {"cold": [], "warm": []}
    for run in range(runs):
        name = f"run{run}"
        tightbeam.apply(model(name, "tiny"))
        for kind, seconds in times.items():
            seconds.append(first_delta(tightbeam, name, f"{kind}{run}"))
        tightbeam.namespace.kubectl("delete", "tbm", name)
        tightbeam.wait_no_job(JOBS)
    for kind, seconds in times.items():
        print(
            f"{kind} turn to first delta: median {statistics.median(seconds):.3f} s,"
            f" {min(seconds):.3f} to {max(seconds):.3f} s in {runs} runs"
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/cold-start", description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="default: 10")
    runs = parser.parse_args().runs
    if runs < 1:
        parser.error("--runs must be at least 1")
    with tempfile.TemporaryDirectory() as directory:
        images = build(Path(directory))
        print_sizes(images)
        del images["daemon"]  # No pod here runs it.
        with running() as cluster, prepared(cluster, images.values()) as site:
            with tiny_llm.serving(1024) as address:
                tightbeam = site.install_chart("bench").wait_serving()
                tightbeam.apply(secret("tiny", tiny_keys(address, site.network)))
                print_times(tightbeam, runs)


if __name__ == "__main__":
    main()
