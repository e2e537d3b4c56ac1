"""TB_TEST_REFUSALS says how many conversations run. TB_TEST_SEED runs one, and prints its log."""

import os
from collections import Counter

import pytest

from .driver import SANITIZED, Driver
from .judge import Violation
from .refusing import Conversation

CONVERSATIONS = int(os.environ.get("TB_TEST_REFUSALS") or (30 if SANITIZED else 150))
SEED = os.environ.get("TB_TEST_SEED")
PARTS = len(Conversation.SCENES)
SEEDS = (
    [range(int(SEED), int(SEED) + 1)] if SEED
    else [range(part, CONVERSATIONS, PARTS) for part in range(PARTS)]
)


@pytest.mark.parametrize("seeds", SEEDS,
                         ids=lambda seeds: Conversation.SCENES[seeds.start % PARTS].__name__)
def test_a_conversation_recovers_from_a_hidden_rule(seeds):
    counts = Counter()
    with Driver() as driver:
        for seed in seeds:
            conversation = Conversation(driver, seed, counts)
            try:
                conversation.play()
            except Violation as violation:
                print(conversation.log.decode() if SEED else "")
                pytest.fail(f"conversation {seed}: {violation}\nReplay it with:\n  "
                            f"TB_TEST_SEED={seed} auto/test -k hidden_rule", pytrace=False)
    print(dict(counts))
    assert counts["failed turns"] >= len(seeds)
