"""From a TOML file and dotted overrides to dataclasses, with errors that name the key."""

import codecs
import copy
import dataclasses
import tomllib
from difflib import get_close_matches
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

import msgspec

from sipua.errors import ConfigError

T = TypeVar("T")
Table = dict[str, Any]

MAX_SIZE = 1 << 20
_TYPE_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
}


def read(path: str | PathLike[str]) -> Table:
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_SIZE + 1)
        if len(data) > MAX_SIZE:
            raise ConfigError(f"{path} is too large to be a configuration")
        return tomllib.loads(_decode(data).replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8: save the file as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None


def assign(kind: type, table: Table, dotted: str, value: object) -> None:
    """Set one key. In a list of tables, that of the first."""
    *parents, last = dotted.split(".")
    for depth, key in enumerate(parents):
        kind = _element(_field(kind, key, parents[:depth])[1])
        inner = table.setdefault(key, {})
        if isinstance(inner, list):
            inner[:] = inner or [{}]
            inner = inner[0]
        if not dataclasses.is_dataclass(kind) or not isinstance(inner, dict):
            raise ConfigError(f"{'.'.join(parents[: depth + 1])} is not a table of keys")
        table = inner
    hint = _field(kind, last, parents)[1]
    table[last] = _from_text(value, hint) if isinstance(value, str) else copy.deepcopy(value)


def build(kind: type[T], table: object, path: tuple[str, ...] = ()) -> T:
    where = ".".join(path)
    if not isinstance(table, dict):
        raise ConfigError(f"{where} must be a table, such as [{where}]")
    values = {}
    for key, value in table.items():
        name, hint = _field(kind, key, list(path))
        values[name] = _convert(value, hint, (*path, key))
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if (
            field.default is field.default_factory is dataclasses.MISSING
            and field.name not in values
        ):
            raise ConfigError(f"{where}.{field.name} is missing")
    try:
        return kind(**values)
    except ValueError as error:
        raise ConfigError(f"{where}: {error}" if where else str(error)) from None


def _convert(value: object, hint: Any, path: tuple[str, ...]) -> object:
    if get_origin(hint) is tuple:  # one value stands for a list of one
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_convert(item, _element(hint), path) for item in items)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return value if isinstance(value, hint) else build(hint, value, path)
    choices = get_args(hint) if get_origin(hint) is Literal else ()
    try:
        return msgspec.convert(value.lower() if choices and isinstance(value, str) else value, hint)
    except msgspec.ValidationError:
        if choices:
            wanted = f"one of {', '.join(map(str, choices))}, not {value!r}"
        else:  # without the value, which may be a password
            wanted = _TYPE_WORDS[(get_args(hint) or [hint])[0]]
        raise ConfigError(f"{'.'.join(path)} must be {wanted}") from None


@cache
def _fields(kind: type) -> dict[str, tuple[str, Any]]:
    hints = get_type_hints(kind)
    return {
        f.metadata.get("key", f.name): (f.name, hints[f.name]) for f in dataclasses.fields(kind)
    }


def _field(kind: type, key: str, path: list[str]) -> tuple[str, Any]:
    fields = _fields(kind)
    if key in fields:
        return fields[key]
    known = {name: name for name in fields}
    for table, (_, hint) in fields.items():  # it may be right, but outside its table
        if dataclasses.is_dataclass(inner := _element(hint)) and isinstance(inner, type):
            known = {name: f"{table}.{name}" for name in _fields(inner)} | known
    near = get_close_matches(key.lower(), known, n=1)
    advice = (
        f"did you mean {'.'.join([*path, known[near[0]]])}?"
        if near
        else f"known are {', '.join(fields)}"
    )
    raise ConfigError(f"unknown key {'.'.join([*path, key])}: {advice}")


def _element(hint: Any) -> Any:
    return get_args(hint)[0] if get_origin(hint) is tuple else hint


def _from_text(text: str, hint: Any) -> object:
    """Text from a command line is TOML, except that text needs no quotes."""
    if hint in (str, str | None):
        return text
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text
    return text if _element(hint) is str and not isinstance(value, list | str) else value


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode("utf-8-sig")
