"""What every suite needs of the process that runs it."""

import gc
import os
import random
import signal

import pytest

# A background job or nohup starts with these ignored, and its children would inherit that.
for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, signal.SIG_DFL)


def pytest_collectstart() -> None:
    """What is collected stays to the end. Searching it for garbage would only stall the tests."""
    gc.disable()


def pytest_collection_finish() -> None:
    gc.freeze()
    gc.enable()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """With TB_TEST_ONE_CASE, keeps one case of each test. The variable's value seeds the choice.
    TB_TEST_ONE_IN=N then keeps only one test in N."""
    seed = os.environ.get("TB_TEST_ONE_CASE")
    if not seed:
        return
    cases: dict[str, list[pytest.Item]] = {}
    for item in items:
        cases.setdefault(item.nodeid.partition("[")[0], []).append(item)
    names = sorted(cases)
    random.Random(seed).shuffle(names)
    step = int(os.environ.get("TB_TEST_ONE_IN", "1"))
    kept = {random.Random(seed + name).choice(cases[name]) for name in names[::step]}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]
