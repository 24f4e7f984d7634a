"""From the tables of a TOML file to dataclasses and back. A field named `folders` is the loader's, and no key."""

import json
import os
import re
import types
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

from or3d.errors import InputError


def converted(value: Any, kind: Any, key: str, path: Path) -> Any:
    """`value` checked against the annotation `kind`. A dataclass becomes a dict, since files merge before building."""
    origin, arguments = get_origin(kind), get_args(kind)

    def require(holds: bool, what: str) -> None:
        if not holds:
            raise InputError(f"{path}: {key} must be {what}, not {value!r:.60}")

    if types.NoneType in arguments:
        return converted(value, arguments[0], key, path)
    if origin is Annotated:
        require(type(value) in (int, float) and arguments[2](value), f"a number, {arguments[1]}")
        return float(value)
    if origin is Literal:
        require(value in arguments, " or ".join(map(json.dumps, arguments)))
        return value
    if origin is tuple:
        any_length = arguments[-1] is ...
        what = "a list" if any_length else f"a list of {len(arguments)}"
        require(isinstance(value, list) and (any_length or len(value) == len(arguments)), what)
        return tuple(converted(item, arguments[0 if any_length else k], key, path) for k, item in enumerate(value))
    if origin is dict:
        require(isinstance(value, dict), "a table")
        return {name: converted(item, arguments[1], f"{key}.{name}", path) for name, item in value.items()}
    if is_dataclass(kind):
        require(isinstance(value, dict), "a table")
        hints, prefix = get_type_hints(kind, include_extras=True), key and f"{key}."
        hints.pop("folders", None)
        if unknown := [name for name in value if name.lower() not in hints]:
            raise InputError(f"{path}: {prefix}{unknown[0]} is unknown; the keys there are {', '.join(hints)}")
        return {k.lower(): converted(item, hints[k.lower()], prefix + k, path) for k, item in value.items()}
    if kind is bool:
        require(isinstance(value, bool), "true or false")
        return value
    require(isinstance(value, str) and "\0" not in value, "text in quotes")
    return path.parent / os.path.expandvars(value) if kind is Path else value


def overlaid(base: dict[str, Any], table: dict[str, Any]) -> dict[str, Any]:
    return base | {
        k: overlaid(base.get(k, {}), value) if isinstance(value, dict) else value for k, value in table.items()
    }


def built(kind: Any, table: dict[str, Any], prefix: str, path: Path) -> Any:
    values = dict(table)
    for entry in fields(kind):
        if entry.name not in table and entry.default is entry.default_factory is MISSING:
            raise InputError(f"{path}: {prefix}{entry.name} is missing; add it, or extend a bundled platform")
        inner = next((each for each in (entry.type, *get_args(entry.type)) if is_dataclass(each)), None)
        if entry.name in table and inner:
            values[entry.name] = built(inner, table[entry.name], f"{prefix}{entry.name}.", path)
    return kind(**values)


def table_lines(table: Any, prefix: str) -> list[str]:
    items = table if isinstance(table, dict) else {k: v for k, v in vars(table).items() if k != "folders"}
    keys, tables = [], []
    for name, value in items.items():
        key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
        if isinstance(value, dict) or is_dataclass(value):
            if lines := table_lines(value, f"{prefix}{key}."):
                tables += ["", f"[{prefix}{key}]", *lines]
        elif value not in (None, ()):
            text = json.dumps(value, ensure_ascii=False, default=str)  # JSON's values are TOML's too
            if text.startswith("[["):
                text = "[\n    " + text[1:-1].replace("], ", "],\n    ") + ",\n]"
            keys.append(f"{key} = {text}")
    return keys + tables
