"""Models whose Job cannot start or cannot work."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from . import ABSENT_IMAGE, START_TIMEOUT
from .installation import model, of_model, secret


@pytest.fixture(scope="module")
def failures(tightbeam, tiny):
    """Gives a model's error and how long it took. The turns all run at once."""
    tightbeam.apply(
        secret("whole", tiny), secret("blank", tiny | {"api-key": ""}),
        model("no-secret", "absent"),
        model("no-image", "whole", image=ABSENT_IMAGE),
        model("empty-key", "blank"),
    )

    def fail(name):
        start = time.monotonic()
        error = tightbeam.agent.start("hi", model=name, conversation=name).error()
        return error, time.monotonic() - start

    with ThreadPoolExecutor() as pool:
        yield {name: pool.submit(fail, name) for name in ("no-secret", "empty-key", "no-image")}


@pytest.mark.parametrize("name, code, words", [
    ("no-secret", 500, ["is missing", 'Secret "absent"']),
    ("empty-key", 500, ["api-key is empty", 'Secret "blank"']),
    ("no-image", 503, [ABSENT_IMAGE, 'Secret "whole"', "kubectl -n chart describe pod"]),
])
def test_the_turn_fails_in_time_says_where_to_look_and_leaves_no_pod(
    tightbeam, failures, name, code, words
):
    error, seconds = failures[name].result()
    assert error.code == code
    assert [word for word in words if word not in error.message] == [], error.message
    assert seconds < START_TIMEOUT + 1
    tightbeam.wait_no_job(of_model(name))
    assert tightbeam.overreach() == []
