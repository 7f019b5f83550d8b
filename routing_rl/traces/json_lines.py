"""Take the wanted fields from a JSON Lines file: one object for each job."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from routing_rl.errors import InputError
from routing_rl.traces.columns import PADDING, Table, matches, note_skipped, quoted
from routing_rl.traces.settings import TraceFormat

ONE_OBJECT_PER_LINE = "Write each job as one complete JSON object on a line of its own."


def looks_like_json(head: list[str]) -> bool:
    """Also true for JSON that is not JSON Lines, so that it gets a refusal that fits."""
    lines = [text for line in head if (text := line.strip(PADDING)) and not text.startswith(("#", "//"))]
    if not lines:
        return False
    objects = sum(line.startswith('{"') for line in lines)
    return bool(re.match(r"\{|\[\s*(\{|$)", lines[0])) or objects > len(lines) / 2


def read_json_lines(lines: Iterable[str], format: TraceFormat, notes: list[str]) -> Table:
    # Numbers stay text, since a float would round away the last digits of an epoch time. They are spelled
    # with the user's decimal mark so that the setting, which is meant for strings, cannot change their value.
    mark = format.decimal or "."
    decoder = json.JSONDecoder(parse_float=lambda text: text.replace(".", mark), parse_int=str, parse_constant=str)
    table = None
    skipped: Counter[str] = Counter()
    for line, text in enumerate(lines, start=1):
        text = text.strip(PADDING)
        if not text or text.startswith(("#", "//")):
            skipped["comment" if text else "empty"] += 1
            continue
        if table is None and not re.search(r"[{}\[]", text):
            skipped["title"] += 1
            continue
        record = _record(decoder, text, line)
        if table is None:
            table = Table(list(_flattened(record)), line, format)
        table.start_row(line)
        for _, column in table.sources:
            value = record[column.name] if column.name in record else _search(record, column.name, line)
            column.cells.append(value.strip(PADDING) if isinstance(value, str) else _spelled(value))
    if table is None:
        raise InputError(f"the file has no jobs. {ONE_OBJECT_PER_LINE}")
    notes.append("JSON Lines")
    note_skipped(skipped, notes)
    return table


def _record(decoder: json.JSONDecoder, text: str, line: int) -> dict[str, Any]:
    if text.startswith("["):
        raise InputError(f"line {line} begins a JSON array, which is not JSON Lines. {ONE_OBJECT_PER_LINE}")
    try:
        record = decoder.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {line}, character {error.colno}: not valid JSON ({error.msg}). {ONE_OBJECT_PER_LINE}"
        ) from None
    except RecursionError:
        raise InputError(f"line {line} is nested too deeply. Flatten the object.") from None
    if not isinstance(record, dict):
        raise InputError(f"line {line} is not a JSON object. {ONE_OBJECT_PER_LINE}")
    return record


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    """Nested fields under dotted names, such as usage.tokens."""
    fields = {}
    pending = [("", record)]
    while pending:
        prefix, part = pending.pop()
        for key, value in part.items():
            if isinstance(value, dict) and value:
                pending.append((f"{prefix}{key}.", value))
            else:
                fields[prefix + key] = value
    return fields


def _search(record: dict[str, Any], name: str, line: int) -> Any:
    """A field that is nested, or spelled differently from the first object's. None if it is absent."""
    fields = _flattened(record)
    if name in fields:
        return fields[name]
    keys = list(fields)
    found = matches(keys, name)
    if len(found) > 1:
        raise InputError(f"line {line} has {len(found)} fields named like {quoted(name)}. Rename all but one.")
    return fields[keys[found[0]]] if found else None


def _spelled(value: object) -> str:
    """A value that is neither a number nor a string, as the refusal of its cell will show it."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return json.dumps(value)
    return "[...]" if isinstance(value, list) else "{...}"
