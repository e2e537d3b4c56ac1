"""TB_TEST_HISTORIES says how many histories run. TB_TEST_SEED runs one, and prints its steps."""

import itertools
import os
from collections import Counter

import pytest

from .driver import SANITIZED, Driver
from .history import first_failure
from .targets import VENDORS

HISTORIES = int(os.environ.get("TB_TEST_HISTORIES") or (800 if SANITIZED else 1000))
SEED = os.environ.get("TB_TEST_SEED")
PARTS = 4
ENOUGH_FOR_EVERY_CHANGE = 250  # Histories, so that each vendor answers next after each other one.
SEEDS = (
    [range(int(SEED), int(SEED) + 1)] if SEED
    else [range(part, HISTORIES, PARTS) for part in range(PARTS)]
)


@pytest.mark.parametrize("seeds", SEEDS, ids=lambda seeds: f"from_{seeds.start}")
def test_every_history_has_renderings_that_every_provider_takes(seeds):
    counts = Counter()
    with Driver() as driver:
        failure = first_failure(driver, seeds, counts)
        for line in driver.transcript if SEED else []:
            print(f"{line.command!r:.2000}", f"\n  -> {line.reply!r:.20000}" if line.reply else "")
        if failure:
            pytest.fail(str(failure), pytrace=False)
    print(dict(counts))
    assert counts["renderings"] >= len(VENDORS) * len(seeds)
    if len(seeds) >= ENOUGH_FOR_EVERY_CHANGE:
        assert counts["PDFs"] > 0
        for before, after in itertools.permutations(range(len(VENDORS)), 2):
            assert counts["change", before, after], "no history has this change of model"
