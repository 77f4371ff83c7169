"""Words a failed check of a value for the person who wrote it, without pydantic's or Python's terms."""

from decimal import Decimal

from pydantic_core import ErrorDetails

# What is wanted, by pydantic's type of error. Each name in braces is a key of that error's context.
_WANTED = {
    ("model_type", "model_attributes_type", "dict_type"): "should be a set of keys, each with its value",
    ("list_type", "tuple_type"): "should be a list of values",
    ("float_type", "float_parsing", "finite_number"): "should be a number",
    ("int_type", "int_parsing", "int_from_float"): "should be a whole number",
    ("int_parsing_size",): "has too many digits",
    ("bool_type", "bool_parsing"): "should be true or false",
    ("string_type", "string_unicode"): "should be text",
    ("path_type",): "should be the path of a file or a folder",
    ("literal_error",): "should be {expected}",
    ("union_tag_invalid",): "the kind {tag} is unknown; it should be one of {expected_tags}",
    ("union_tag_not_found",): "the kind is missing",
    ("json_invalid",): "the message is not JSON: {error}",
    ("string_pattern_mismatch",): "has a character that is not allowed in an id, such as /, + or #",
    ("greater_than",): "should be above {gt}",
    ("greater_than_equal",): "should be at least {ge}",
    ("less_than",): "should be below {lt}",
    ("less_than_equal",): "should be at most {le}",
    ("multiple_of",): "should be a multiple of {multiple_of}",
    ("too_short",): "has too few values; give at least {min_length}",
    ("too_long",): "has too many values; give at most {max_length}",
    ("string_too_short",): "should not be empty",  # no field needs more than one character
    ("string_too_long",): "should have at most {max_length} characters",
}


def _in_full(value: object) -> object:
    """Writes a bound as 0.000001 or 1000000, without an exponent or a needless decimal point."""
    return format(Decimal(str(value)).normalize(), "f") if isinstance(value, float) else value


def cause_of(error: ErrorDetails) -> str:
    """Says what is wanted and, for a single value, what was found. The text follows the name of the field."""
    kind, found = error["type"], error.get("input")
    if kind == "missing":
        return "is missing"
    if kind == "value_error":  # one of our own checks, which has its own words
        return error["msg"].removeprefix("Value error, ")
    wanted = next((text for kinds, text in _WANTED.items() if kind in kinds), "is not a value that is allowed here")
    cause = wanted.format_map({key: _in_full(value) for key, value in error.get("ctx", {}).items()})
    if found is None:
        return f"{cause}, but has no value"
    if isinstance(found, str | int | float) and found != "":
        text = str(found).lower() if isinstance(found, bool) else str(found)
        return f"{cause} (found {text[:60]!r})"
    return cause
