"""Prices for tests, the cost of a fake's counts, and what `tightbeam usage` says."""

import json
import time
from decimal import Decimal
from typing import Any

import pytest

from fakes.script import Usage

from .controller import Controller

DAY = 86400
PRICE = {"match": "*", "input": 3.0, "output": 15.0, "cached_input": 0.3, "cache_write": 3.75}
PRICED = {"models.0.prices": [PRICE]}

not_near_midnight = pytest.mark.skipif(
    time.time() % DAY > DAY - 1800, reason="a budget might start afresh during the test"
)


def today() -> int:
    return int(time.time()) // DAY


def dollars(tokens: int, rate: str, price: dict[str, Any] = PRICE) -> Decimal:
    return tokens * Decimal(str(price[rate])) / 1_000_000


def cost_of(usage: Usage, price: dict[str, Any] = PRICE) -> Decimal:
    return (
        dollars(usage.input - usage.cached - usage.cache_write, "input", price)
        + dollars(usage.cached, "cached_input", price)
        + dollars(usage.cache_write, "cache_write", price)
        + dollars(usage.output, "output", price)
    )


def usage_report(controller: Controller, *options: str) -> Any:
    done = controller.command("usage", "--json", *options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout, parse_float=Decimal)


def total(controller: Controller) -> Any:
    return usage_report(controller)["total"]
