"""Signing keys, the checkpoints' file, and what `verify` finds."""

import json
import subprocess
from pathlib import Path
from typing import Any, Union

from harness.history import FIRST_PREV, line_hash
from harness.process import run
from harness.stored import Part


def make_key(directory: Path, name: str = "key") -> tuple[Path, Path]:
    """Returns the private and the public key's file."""
    private, public = directory / f"{name}.pem", directory / f"{name}.pub.pem"
    subprocess.run(["openssl", "genpkey", "-algorithm", "ed25519", "-out", private], check=True)
    subprocess.run(["openssl", "pkey", "-in", private, "-pubout", "-out", public], check=True)
    return private, public


def compact(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode()


def read_lines(path: Part) -> list[dict[str, Any]]:
    """Leaves out a line that is still being written."""
    return [json.loads(line) for line in path.read_bytes().split(b"\n")[:-1]]


def write_lines(path: Part, values: list[dict[str, Any]]) -> None:
    path.write_bytes(b"".join(compact(value) + b"\n" for value in values))


def rechained(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A log's records with a sound chain, as a careful forger would leave them."""
    chained: list[dict[str, Any]] = []
    for seq, record in enumerate(records, 1):
        prev = line_hash(compact(chained[-1])) if chained else FIRST_PREV
        chained.append({**record, "seq": seq, "prev": prev})
    return chained


def findings(*args: Union[str, Path]) -> tuple[set[str], set[str]]:
    """The kinds of the problems and of the notes that `verify ARGS` finds."""
    done = run("verify", "--json", *args)
    result = json.loads(done.stdout)
    problems = {each["kind"] for each in result["findings"] if each["problem"]}
    assert (done.returncode, result["verified"]) == (int(bool(problems)), not problems)
    return problems, {each["kind"] for each in result["findings"] if not each["problem"]}
