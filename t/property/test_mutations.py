"""With any one repair rule taken out of the product, some history fails."""

from collections import Counter

import pytest

from .driver import Driver
from .history import first_failure
from .judge import Violation
from .mutant import build_mutant
from .mutations import MUTATIONS

HISTORIES_MAX = 1500

pytestmark = pytest.mark.mutation


@pytest.mark.parametrize("mutation", MUTATIONS, ids=lambda mutation: mutation.id)
def test_a_history_fails_without_the_rule(mutation, tmp_path):
    mutant = build_mutant("mutant", mutation.path, mutation.old, mutation.new, tmp_path)
    with Driver(mutant) as driver:
        seeds = range(mutation.first_seed, mutation.first_seed + HISTORIES_MAX)
        failure = first_failure(driver, seeds, Counter())
        assert failure, "no history needs this rule; draw one that does, or remove the rule"
        assert isinstance(failure.error, Violation), f"the mutant only crashed: {failure}"
    print(f"history {failure.seed}:", str(failure.error).partition("\n")[0][:200])
    with Driver() as driver:
        own = first_failure(driver, range(failure.seed, failure.seed + 1), Counter())
        assert not own, f"that history fails with the rule too: {own}"
