"""Values in configs and flags, read by the type of the parameter that takes them."""

from __future__ import annotations

import collections.abc
import contextlib
import inspect
import json
import re
import types
import typing
import unicodedata
from typing import Any, Literal

from robusteval.core.checks import in_index_order
from robusteval.core.textfiles import as_written, parse_number, parse_yaml
from robusteval.errors import InputError, import_object

_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_LISTS = (list, collections.abc.Sequence)
_MAPPINGS = (dict, collections.abc.Mapping)
_SINGLE = {bool: "true or false", int: "a whole number", float: "a number", str: "a name"}
_MANY = {int: "whole numbers, such as [1, 2]", float: "numbers, such as [0.5, 0.25]", str: "names, such as [a, b]"}
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([., ']\d{3})+")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")
_UNFIT: Any = object()


class Section(dict[str, Any]):
    """The type of each key. Other keys are left to the parser, which names the unknown ones."""

    @classmethod
    def of(cls, owner: type) -> Section:
        try:
            return cls(typing.get_type_hints(inspect.unwrap(owner.__init__)))  # type: ignore[misc]
        except (NameError, TypeError):  # Annotations that only a type checker can resolve.
            return cls()


def typed(value: Any, hint: Any, name: str) -> Any:
    """`value` as plain data of the type `hint`, or an error about this one value."""
    if isinstance(hint, Section):
        if not isinstance(value, dict):
            return value
        return {key: typed(item, hint.get(key, Any), f"{name}.{key}".lstrip(".")) for key, item in value.items()}
    members = _members(hint)
    if value is None and type(None) in members:
        return None
    # The value's own type goes first, so that 1 and 1.0 stay apart; and one value is a list only as a last resort.
    for member in sorted(members, key=lambda member: (member is not type(value), _kind(member) in _LISTS)):
        if (result := _converted(value, member, name, lists_fit=_all_known(members))) is not _UNFIT:
            return result
    if not _all_known(members):
        return _untyped(value, name)
    raise InputError(f"`{name}` is {_shown(value)}; it must be {_wanted(members)}.{_advice(value)}")


def typed_flags(arguments: list[str], section: Section) -> list[str]:
    """The same flags, with each value spelt as the parser reads it."""
    result = list(arguments)
    for position, argument in enumerate(arguments):
        flag, equals, text = argument.partition("=")
        following = arguments[position + 1 : position + 2]
        if not flag.startswith("--") or flag.endswith((".help", "+")):
            continue
        name = flag[2:]
        if name.partition(".")[0] not in section and "." not in name:
            continue
        hint: Any = section
        for key in name.split("."):
            hint = hint.get(key, Any) if isinstance(hint, Section) else Any
        if equals:
            result[position] = f"{flag}={_flag_value(text, hint, name)}"
        elif following and not following[0].startswith("--"):
            result[position + 1] = _flag_value(following[0], hint, name)
    return result


def as_json(value: Any) -> str:
    # The parser reads this as YAML, which has no surrogate pairs, so an emoji must not be escaped.
    text = json.dumps(value, default=str, ensure_ascii=False)
    return re.sub("[\x7f-\x9f\u2028\u2029\ufffe\uffff]", lambda found: f"\\u{ord(found[0]):04x}", text)


def plain_message(error: Exception) -> str:
    """For settings that take objects, the parser lists its failure with every type. One cause is enough."""
    text = str(error)
    if "Union subtypes" not in text:
        return text
    keys = ".".join(dict.fromkeys(re.findall(r'Parser key "([^"]+)"', text)))
    lines = [line.strip(" -") for line in text.splitlines()]
    cause = next((line for line in lines if re.search("not accepted|No module|no attribute|required", line)), "")
    given = re.findall(r"Given value: (.*)", text)
    return f"`{keys}` cannot take {given[-1][:200] if given else 'this value'}. {cause}".strip()


def _flag_value(text: str, hint: Any, name: str) -> str:
    try:
        value = parse_yaml(text, name)
    except InputError:
        value = text
    is_bracketed = text.lstrip().startswith(("[", "{"))
    takes_text = not isinstance(hint, Section) and str in _members(hint)
    takes_many = takes_text and is_bracketed and any(_kind(member) in _LISTS + _MAPPINGS for member in _members(hint))
    if (isinstance(value, (list, dict)) and takes_text and not takes_many) or (value is None and text != "null"):
        value = text  # Such as the path `[old]`, or `#1`.
    value = typed(value, hint, name)
    return text if isinstance(value, str) else as_json(value)


def _members(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _kind(hint: Any) -> Any:
    return typing.get_origin(hint) or hint


def _item_type(hint: Any) -> Any:
    return (typing.get_args(hint) or (Any,))[-1]


def _all_known(members: tuple[Any, ...]) -> bool:
    return all(
        _all_known(_members(_item_type(member)))
        if _kind(member) in _LISTS
        else _kind(member) in (*_SINGLE, *_MAPPINGS, Literal, type(None))
        for member in members
    )


def _converted(value: Any, hint: Any, name: str, *, lists_fit: bool) -> Any:
    kind = _kind(hint)
    if kind in _LISTS:
        items = value if isinstance(value, list) else _as_list(value, _item_type(hint)) if lists_fit else None
        return _UNFIT if items is None else [typed(item, _item_type(hint), name) for item in items]
    if kind in _MAPPINGS and isinstance(value, dict):
        return {key: typed(item, _item_type(hint), f"{name}.{key}") for key, item in value.items()}
    if value is None or isinstance(value, (list, dict)):
        return _UNFIT
    if kind is str:
        return as_written(value)
    text = unicodedata.normalize("NFKC", as_written(value)).strip()
    if kind is Literal:
        fits = [choice for choice in typing.get_args(hint) if str(choice).lower() == text.lower()]
        return value if value in fits else next(iter(fits), _UNFIT)
    if kind is bool:
        return _SWITCHES.get(text.lower(), _UNFIT)
    if kind in (int, float) and (number := parse_number(text)) is not None:
        is_whole = isinstance(number, int) or (number.is_integer() and not _THOUSANDS.fullmatch(text))
        with contextlib.suppress(OverflowError):
            return kind(number) if kind is float or is_whole else _UNFIT
    return _UNFIT


def _as_list(value: Any, item_type: Any) -> list[Any] | None:
    if isinstance(value, dict):
        return in_index_order(value)
    if not isinstance(value, str):
        return None if value is None else [value]
    if _THOUSANDS.fullmatch(value) or (float in _members(item_type) and _DECIMAL_COMMA.fullmatch(value)):
        return None
    return [item.strip() for item in value.strip("()[] ").split(",") if item.strip()] or None


def _untyped(value: Any, name: str) -> Any:
    """Numbers lose their spelling, and the arguments of a `class_path` get that class's types."""
    if isinstance(value, list):
        return [_untyped(item, name) for item in value]
    if not isinstance(value, dict):
        return value.real if isinstance(value, (int, float)) and not isinstance(value, bool) else value
    section = Section()
    if isinstance(value.get("class_path"), str):
        with contextlib.suppress(InputError):  # The parser also knows classes by their bare names.
            section["init_args"] = Section.of(import_object(value["class_path"]))
    return typed(value, section, name)


def _shown(value: Any) -> str:
    if value is None or value == "":
        return "empty"
    return (repr(value) if isinstance(value, str) else as_written(value))[:80]


def _wanted(members: tuple[Any, ...]) -> str:
    def one(member: Any) -> str:
        if _kind(member) is Literal:
            return f"one of {', '.join(dict.fromkeys(map(str, typing.get_args(member))))}"
        if _kind(member) in _LISTS:
            return f"a list of {_MANY.get(_members(_item_type(member))[0], 'values')}"
        return _SINGLE.get(member, "settings of the form `key: value`")

    return " or ".join(dict.fromkeys(one(member) for member in members if member is not type(None)))


def _advice(value: Any) -> str:
    text = as_written(value)
    if isinstance(value, dict):
        return " The keys of a numbered list count from 0, without gaps."
    if _THOUSANDS.fullmatch(text):
        return " Write thousands without a separator, and decimals with a point."
    return f" Write decimals with a point: {text.replace(',', '.')}." if _DECIMAL_COMMA.fullmatch(text) else ""
