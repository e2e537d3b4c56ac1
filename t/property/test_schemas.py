"""Whatever a tool's schema holds, every provider takes it, and no repair is needed twice."""

import json
import random

import pytest

from fakes.refusal import Refusal

from .draw import message
from .driver import Driver
from .targets import OTHERS, VENDORS

SCHEMAS = 250
NAMES = ["a", "b", "ids[]", "$ref", "x.y", "", "9", "é", "n" * 65, "type", "a/b"]
TYPES = ["object", "array", "string", "integer", "null", "int", "List", "any", None]
REFS = ["#", "#/$defs/a", "#/definitions/b", "#/properties/ids[]", "#/properties/a/items/0",
        "#/anyOf/0", "#/x-more/a", "#/properties/a~1b", "#a", "other.json"]
PATTERNS = ["^a+$", "(", "[a-", "*a", "(?!a)", r"\p{L}", "[z-a]", r"[\w-.]", "a\\", "(?<n>a)"]
JUNK = [None, True, False, 0, -1, 2.5, "", "5", "string", [], {}, [1, "a", None], "long " * 300]
PLAIN = """description title format default const enum examples minimum exclusiveMinimum maxLength
    multipleOf uniqueItems nullable $id $schema""".split()


def draw_schema(draw, depth=0):
    def inner():
        return draw.choice(JUNK) if draw.random() < 0.15 else draw_schema(draw, depth + 1)

    def several(make):
        return [make() for _ in range(draw.randrange(4))]

    def by_name(names):
        return dict(several(lambda: (draw.choice(names), inner())))

    values = {
        "type": lambda: draw.choice([draw.choice(TYPES), several(lambda: draw.choice(TYPES))]),
        "required": lambda: several(lambda: draw.choice(NAMES + [1])),
        "$ref": lambda: draw.choice(REFS),
        "pattern": lambda: draw.choice(PATTERNS),
        draw.choice(PLAIN): lambda: draw.choice(JUNK),
    }
    if depth < 3:
        values |= {
            "properties": lambda: by_name(NAMES),
            "items": lambda: draw.choice([inner, lambda: several(inner)])(),
            draw.choice(["$defs", "definitions", "x-more"]): lambda: by_name(["a", "b"]),
            draw.choice(["anyOf", "oneOf", "allOf", "prefixItems"]): lambda: several(inner),
            draw.choice(["not", "additionalProperties"]): inner,
            "patternProperties": lambda: by_name(PATTERNS),
        }
    keywords = draw.sample(list(values), draw.randint(0 if depth else 3, 5))
    return {key: draw.choice(JUNK) if draw.random() < 0.15 else values[key]() for key in keywords}


def as_sent(driver, target, schemas):
    driver.start_history()
    target.add_to(driver)
    for number, schema in enumerate(schemas):
        driver.tell("tool", f"t{number}", "Does it.", json.dumps(schema))
    driver.tell(*message("user"))
    driver.tell("block", "text", "hi", "")
    driver.tell("ask", "", "", "", False)
    return [schema for _, _, schema in target.check(*driver.ask("take")[1:]).prompt.tools]


@pytest.mark.parametrize("target", VENDORS + OTHERS, ids=lambda t: f"{t.model}:{t.cutbacks}")
def test_every_schema_is_taken(target):
    with Driver() as driver:
        for seed in range(SCHEMAS):
            schema = draw_schema(random.Random(f"{target.model} {seed}"))
            try:
                sent = as_sent(driver, target, [schema])
            except Refusal as refusal:
                pytest.fail(f"{refusal}\n{json.dumps(schema)}", pytrace=False)
            assert as_sent(driver, target, sent) == sent, json.dumps(schema)
