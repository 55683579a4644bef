"""Turn pydantic's error details into a key and a sentence."""

import re
import reprlib
from typing import Any

from pydantic_core import ErrorDetails

from atm_tracker.base.errors import nearest

_SHORT = reprlib.Repr()
_SHORT.maxstring = 80
_TABLE = "must be a table of keys."
_NEEDS = {
    "model_type": _TABLE,
    "model_attributes_type": _TABLE,
    "dict_type": _TABLE,
    "tuple_type": "must be a list. Entries that are tables go in double brackets.",
    "float_type": "must be a plain number, without quotes or a unit.",
    "int_type": "must be a whole number, without quotes or a unit.",
    "bool_type": "must be true or false, without quotes.",
}


def explain(section: str, given: Any, detail: ErrorDetails, valid_keys: Any) -> tuple[str, str]:
    """The dotted key that `detail` is about, and what is wrong with it."""
    key, kind, context = _dotted(section, given, detail), detail["type"], detail.get("ctx", {})
    value = _SHORT.repr(detail["input"])
    if kind == "extra_forbidden":
        name = str(detail["loc"][-1])
        return key, f"unknown key. {nearest(name, valid_keys[name].pop(0))}"
    if kind == "value_error":
        return key, str(context["error"])
    if kind == "missing":
        return key, "this is required."
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"]) or [context["expected"]]
        return key, f"{value} is not a choice. {nearest(str(detail['input']), choices)}"
    if kind == "union_tag_invalid":
        choices = re.findall(r"'([^']*)'", context["expected_tags"])
        return f"{key}.kind", f"{context['tag']!r} is unknown. {nearest(context['tag'], choices)}"
    if kind == "union_tag_not_found":
        return f"{key}.kind", "this is required."
    need = _NEEDS.get(kind) or re.sub(r"^\w+ should", "must", detail["msg"]) + "."
    return key, f"{value} {need}"


def _dotted(section: str, given: Any, detail: ErrorDetails) -> str:
    """Follow the location through the input, which drops the labels that pydantic adds."""
    key, location = section, detail["loc"]
    for depth, part in enumerate(location, start=1):
        if isinstance(given, list) and isinstance(part, int) and part < len(given):
            key, given = f"{key}[{part}]", given[part]
        elif isinstance(given, dict) and part in given:
            key, given = f"{key}.{part}", given[part]
        elif detail["type"] == "missing" and depth == len(location):
            key += f"[{part}]" if isinstance(part, int) else f".{part}"
    return key
