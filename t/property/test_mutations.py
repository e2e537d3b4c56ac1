"""With any one repair rule taken out of the product, some history fails."""

import subprocess
from collections import Counter

import pytest

from harness import ROOT

from .driver import SANITIZED, Driver
from .history import first_failure
from .judge import Violation
from .mutations import MUTATIONS

HISTORIES_MAX = 1500

pytestmark = pytest.mark.skipif(SANITIZED, reason="mutants are built without the sanitizers")


@pytest.mark.parametrize("mutation", MUTATIONS, ids=lambda mutation: mutation.id)
def test_a_history_fails_without_the_rule(mutation, tmp_path):
    source = (ROOT / "src" / mutation.path).read_text()
    assert source.count(mutation.old) == 1, "the rule has changed; change its mutation to match"
    mutant = tmp_path / "mutant"
    mutant.with_suffix(".c").write_text(source.replace(mutation.old, mutation.new))
    subprocess.run(["make", "-s", "mutant", f"MUTANT={mutant}"], cwd=ROOT, check=True)

    with Driver(mutant) as driver:
        seeds = range(mutation.first_seed, mutation.first_seed + HISTORIES_MAX)
        failure = first_failure(driver, seeds, Counter())
        assert failure, "no history needs this rule; draw one that does, or remove the rule"
        assert isinstance(failure.error, Violation), f"the mutant only crashed: {failure}"
    print(f"history {failure.seed}:", str(failure.error).partition("\n")[0][:200])
    with Driver() as driver:
        own = first_failure(driver, range(failure.seed, failure.seed + 1), Counter())
        assert not own, f"that history fails with the rule too: {own}"
