"""Builds a program with one change to one of the product's sources."""

import subprocess
from pathlib import Path

from harness import ROOT


def build_mutant(target: str, path: str, old: str, new: str, directory: Path) -> Path:
    source = (ROOT / "src" / path).read_text()
    assert source.count(old) == 1, "the rule has changed; change its mutation to match"
    mutant = directory / "mutant"
    mutant.with_suffix(".c").write_text(source.replace(old, new))
    subprocess.run(["make", "-s", target, f"MUTANT={mutant}"], cwd=ROOT, check=True)
    return mutant
