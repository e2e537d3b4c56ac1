"""bench/run in miniature. No figure is judged here."""

import json
import os
import subprocess
import sys

import pytest

from harness import BINARY, ROOT

# Prints how a turn of five deltas ends at each peer, when the provider drops one of them.
DROPPING = """
import sys, tempfile
from pathlib import Path
from suite import isolation, others, process, provider, tightbeam

isolation.isolate()
home = Path(sys.argv[1])
with provider.serving(home, int(sys.argv[2])):
    for kind in others.Direct, tightbeam.HttpApi, tightbeam.Controller, tightbeam.Sidecars:
        with kind(Path(tempfile.mkdtemp(dir=home))) as peer:
            try:
                peer.start()
            except process.Failure as failure:
                print(failure)
"""


@pytest.fixture
def bench(tmp_path):
    """Runs a command that uses the benchmark, and returns its output."""
    # Another of pytest's workers may be building it too.
    subprocess.run(["flock", "auto/bench.mk", "make", "-s", "bench"], cwd=ROOT, check=True)
    env = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path),
        "TB_BENCH_BINARY": str(BINARY),
        "PYTHONPATH": str(ROOT / "bench"),
    }

    def run(*command):
        done = subprocess.run(command, env=env, capture_output=True, encoding="utf-8", timeout=120)
        if "cannot make a network namespace" in done.stderr:
            pytest.skip("this user may not make a network namespace")
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_it_measures_each_front_with_requests_of_one_size(bench, tmp_path):
    output = bench(
        ROOT / "bench/run", "--quick", "--peers", "direct,http,grpc,socket,pod",
        "--rows", "start,memory,turns,paced", "--json", tmp_path / "results.json",
    )

    assert "| Tightbeam, HTTP | Tightbeam, gRPC | Tightbeam, socket |" in output
    samples = json.loads((tmp_path / "results.json").read_text())["samples"]
    for front in "http", "grpc", "socket", "pod":
        for figure in "start", "idle_pss", "open_pss", "turn_cpu", "paced_cpu":
            assert samples[front][figure][0] > 0
        assert samples[front]["turn_bytes"][0] < 1.5 * samples["direct"]["turn_bytes"][0]


def test_it_measures_a_session_relayed_and_translated(bench, tmp_path):
    bench(ROOT / "bench/run", "--quick", "--peers", "http", "--rows", "session,translated",
          "--json", tmp_path / "results.json")

    figures = json.loads((tmp_path / "results.json").read_text())["samples"]["http"]
    for row in "session", "translated":
        assert figures[f"{row}_cpu"][0] > 0
        assert 85_000 < figures[f"{row}_bytes"][0] < 100_000  # Ten turns, from 50 KB upwards.


@pytest.mark.parametrize(
    "dropped, complaint", [(2, "token 3 came in place of 2"), (4, "it ended after 4 of 5 tokens")]
)
def test_a_dropped_delta_fails_the_run(bench, tmp_path, dropped, complaint):
    output = bench(sys.executable, "-c", DROPPING, tmp_path, str(dropped))

    assert output.count(f"broken answer: {complaint}") == 4


def test_it_measures_turns_on_a_slow_disk(bench):
    rows = bench(ROOT / "bench/syncs", "--turns", "4", "--runs", "1").splitlines()
    seconds = [float(row.split("|")[2].split()[0]) for row in rows if "conversations over" in row]
    assert len(seconds) == 4 and min(seconds) >= 0.04  # A turn waits for two syncs.


def test_it_measures_clients_and_a_flood(bench):
    rows = bench(ROOT / "bench/clients", "--quick", "--runs", "1").splitlines()
    [cpu] = [row for row in rows if "1,000 clients" in row]
    assert all(float(cell.split()[0]) > 0 for cell in cpu.split("|")[2:4])
    assert any("flood" in row for row in rows)
