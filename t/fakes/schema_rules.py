"""What providers refuse in a tool's schema. Each check raises Refusal.

The rules of validity are those of the meta-schema of JSON Schema 2020-12. The others come from the
providers' error messages, as their users have reported them.
"""

import re
import warnings
from typing import Any, Callable, Iterator
from urllib.parse import unquote

from .refusal import Json, require

_TYPES = ["object", "array", "string", "integer", "number", "boolean", "null"]
_ONE_SCHEMA = """items additionalProperties contains not if then else propertyNames
    unevaluatedItems unevaluatedProperties""".split()
_SCHEMA_LISTS = "allOf anyOf oneOf prefixItems".split()
_SCHEMA_MAPS = "properties patternProperties $defs definitions dependentSchemas".split()
_SIMPLE_KEYWORDS = {"type", "description", "properties", "required", "items", "enum"}


def _is_schema(value: Any) -> bool:
    return isinstance(value, (dict, bool))


def _is_number(value: Any) -> bool:
    return isinstance(value, (int, float)) and not isinstance(value, bool)


def _are_distinct_strings(value: Any) -> bool:
    return (isinstance(value, list) and all(isinstance(item, str) for item in value)
            and len(set(value)) == len(value))


def _is_type(value: Any) -> bool:
    names = [value] if isinstance(value, str) else value
    return _are_distinct_strings(names) and names != [] and all(name in _TYPES for name in names)


_FORMS: list[tuple[list[str], Callable[[Any], bool]]] = [
    (["type"], _is_type),
    (["required"], _are_distinct_strings),
    (["$id"], lambda v: isinstance(v, str) and "#" not in v[:-1]),
    (["multipleOf"], lambda v: _is_number(v) and v > 0),
    (_ONE_SCHEMA, _is_schema),
    (_SCHEMA_LISTS, lambda v: isinstance(v, list) and v != [] and all(map(_is_schema, v))),
    (_SCHEMA_MAPS, lambda v: isinstance(v, dict) and all(map(_is_schema, v.values()))),
    ("enum examples".split(), lambda v: isinstance(v, list)),
    ("title description format pattern $ref $schema $comment".split(),
     lambda v: isinstance(v, str)),
    ("uniqueItems deprecated readOnly writeOnly".split(), lambda v: isinstance(v, bool)),
    ("minimum maximum exclusiveMinimum exclusiveMaximum".split(), _is_number),
    ("minLength maxLength minItems maxItems minProperties maxProperties".split(),
     lambda v: _is_number(v) and v >= 0 and v == int(v)),
]
_FORM_OF = {keyword: form for keywords, form in _FORMS for keyword in keywords}


def each_schema(schema: Any, complaint: str) -> Iterator[Json]:
    """Yields the schema and all inside it, and refuses the first that is invalid."""
    if not isinstance(schema, dict):
        return
    for keyword in schema.keys() & _FORM_OF.keys():
        require(_FORM_OF[keyword](schema[keyword]),
                f"{complaint}: {schema[keyword]!r} is not valid for '{keyword}'.",
                code="invalid_function_parameters")
    yield schema
    for keyword, value in schema.items():
        inner = ([value] if keyword in _ONE_SCHEMA else value if keyword in _SCHEMA_LISTS
                 else value.values() if keyword in _SCHEMA_MAPS else [])
        for each in inner:
            yield from each_schema(each, complaint)


def _compiles(pattern: str) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            re.compile(pattern)
    except re.error:
        return False
    return True


def _leads_somewhere(ref: str, root: Json) -> bool:
    start, *names = ref.split("/")
    at: Any = root
    try:
        for name in names:
            name = unquote(name).replace("~1", "/").replace("~0", "~")
            at = at[int(name) if isinstance(at, list) else name]
    except (LookupError, TypeError, ValueError):
        return False
    return start == "#" and _is_schema(at)


def check_valid(root: Json, name: str) -> None:
    list(each_schema(root, f"Invalid schema for function '{name}'"))


def check_for_openai(root: Json, name: str) -> None:
    complaint = f"Invalid schema for function '{name}'"

    def need(holds: Any, cause: str) -> None:
        require(holds, f"{complaint}: {cause}.", code="invalid_function_parameters")

    need("properties" in root, "In context=(), object schema missing properties")
    need(not root.keys() & {"oneOf", "anyOf", "allOf", "enum", "not"},
         "schema must not have 'oneOf'/'anyOf'/'allOf'/'enum'/'not' at the top level")
    for schema in each_schema(root, complaint):
        need("array" not in schema.get("type", "") or "items" in schema,
             "array schema missing items")
        for pattern in [schema.get("pattern", ""), *schema.get("patternProperties", {})]:
            need(_compiles(pattern), f"{pattern!r} is not a 'regex'")


def check_for_anthropic(root: Json, place: str) -> None:
    complaint = f"{place}: JSON schema is invalid. It must match JSON Schema draft 2020-12"
    for schema in each_schema(root, complaint):
        require(
            all(re.fullmatch("[a-zA-Z0-9_.-]{1,64}", key) for key in schema.get("properties", {})),
            f"{place}.properties: Property keys should match pattern '^[a-zA-Z0-9_.-]{{1,64}}$'",
        )


def check_answer_for_anthropic(root: Json) -> None:
    complaint = "output_config.format.schema"
    refused = """oneOf not minimum maximum exclusiveMinimum exclusiveMaximum multipleOf minLength
        maxLength maxItems uniqueItems""".split()
    for schema in each_schema(root, complaint):
        for keyword in refused:
            require(keyword not in schema, f"{complaint}: '{keyword}' is not supported")
        require(schema.get("minItems", 0) <= 1, f"{complaint}: 'minItems' must be 0 or 1")
        require(schema.get("type") != "object" or schema.get("additionalProperties") is False,
                f"{complaint}: For 'object' type, 'additionalProperties' must be set to false")


def check_strict_answer(root: Json) -> None:
    """For OpenAI, with "strict": true."""
    complaint = "Invalid schema for response_format"
    require(root.get("type") == "object", f"{complaint}: the root must be an object")
    for schema in each_schema(root, complaint):
        require(not schema.keys() & {"oneOf", "allOf", "not"}, f"{complaint}: not permitted")
        if schema.get("type") == "object":
            require(schema.get("additionalProperties") is False,
                    f"{complaint}: 'additionalProperties' is required to be false.")
            require(set(schema.get("required", [])) == schema.get("properties", {}).keys(),
                    f"{complaint}: 'required' must include every key in properties.")


def check_for_groq(root: Json, name: str) -> None:
    """Groq compiles the schema, with an engine that has no lookaround."""
    complaint = f"invalid JSON schema for tool {name}: compilation failed"
    for schema in each_schema(root, complaint):
        require(_leads_somewhere(schema.get("$ref", "#"), root), f"{complaint}: $ref not found")
        pattern = schema.get("pattern", "")
        require(_compiles(pattern) and not re.search(r"(?<!\\)\(\?<?[=!]", pattern),
                f"{complaint}: {pattern!r} is not valid regex")


def check_simple(root: Json) -> None:
    """For a server that knows only the most common keywords."""
    for schema in each_schema(root, "Unsupported schema"):
        properties = schema.get("properties", {})
        inner = [*properties.values(), schema.get("items", {})]
        require(
            schema.keys() <= _SIMPLE_KEYWORDS and isinstance(schema.get("type"), str)
            and all(isinstance(each, dict) for each in inner)
            and ("properties" in schema) == (schema["type"] == "object")
            and ("items" in schema) == (schema["type"] == "array")
            and all(isinstance(item, str) for item in schema.get("enum", []))
            and all(re.fullmatch("[a-zA-Z_][a-zA-Z0-9_-]{0,63}", key) for key in properties)
            and set(schema.get("required", [])) <= properties.keys()
            and len(schema.get("description", "")) <= 1024,
            f"Unsupported schema: {schema!r:.200}",
        )
