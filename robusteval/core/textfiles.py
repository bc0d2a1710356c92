"""Text and YAML as people save them."""

from __future__ import annotations

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import yaml

from robusteval.errors import InputError

MAX_YAML_BYTES = 2**20
MAX_YAML_DEPTH = 40
MAX_YAML_NODES = 200_000
MAX_LINE = 2**24
_WHOLE = r"[-+]?(?:[0-9][0-9_]*|0x[0-9a-fA-F_]+|0b[01_]+)"
_DECIMAL = r"(?:[0-9][0-9_]*(?:\.[0-9_]*)?|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?"
_REAL = rf"[-+]?(?:{_DECIMAL}(?: */ *{_DECIMAL})?|\.(?:inf|Inf|INF|nan|NaN|NAN))"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """UTF-8, UTF-16 or UTF-32, with any line ending. A legacy code page is refused, since it cannot be told."""
    file = TextFile(path, max_bytes)
    if file.legacy_line:
        raise InputError(f"{path}, line {file.legacy_line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8.")
    return file.text()


class TextFile:
    """Lines, read as often as needed and never held whole. What is not Unicode is taken as Windows-1252."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path = path
        self.legacy_line = 0
        """The first line that is not UTF-8, for a caller that cannot check the guess."""
        with self._explained(), path.open("rb") as file:
            # A pipe has no size, and can be read only once.
            self._piped = None if path.is_file() else file.read(max_bytes + 1)
            self.size = path.stat().st_size if self._piped is None else len(self._piped)
            if self.size > max_bytes:
                raise InputError(
                    f"{path} is over the limit of {max_bytes // 2**20} MB. Check that it is the right file."
                )
            self._encoding = self._find_encoding()

    def text(self) -> str:
        with self._explained(), self._bytes() as file:
            return re.sub(r"\r+\n?", "\n", file.read().decode(self._encoding)).lstrip("\ufeff").rstrip("\x1a")

    def lines(self) -> Iterator[str]:
        with self._explained(), io.TextIOWrapper(self._bytes(), self._encoding, newline="") as file:
            previous = ""
            while line := file.readline(MAX_LINE + 1):
                if len(line) > MAX_LINE:
                    raise InputError(f"{self.path} has a line of over {MAX_LINE:,} characters. Check that it is text.")
                if not (previous.endswith("\r") and line in ("\r", "\r\n")):  # Windows can double the return.
                    text = line.rstrip("\r\n")
                    yield text.lstrip("\ufeff").rstrip("\x1a") + "\n" * (text != line)
                previous = line

    def _bytes(self) -> BinaryIO:
        return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    def _find_encoding(self) -> str:
        with self._bytes() as file:
            block = file.read(2**20)
            if marked := next((name for mark, name in _MARKS if block.startswith(mark)), None):
                return marked
            if block.startswith(_WORKBOOKS):
                raise InputError(f"{self.path} is a workbook or an archive, not text. Save it as CSV.")
            if len(block) > 1 and (block[0] == 0) != (block[1] == 0):
                return "utf-16-be" if block[0] == 0 else "utf-16-le"
            decoder, line = codecs.getincrementaldecoder("utf-8")(), 1
            try:
                while block:
                    line += decoder.decode(block).count("\n")
                    block = file.read(2**20)
                decoder.decode(b"", final=True)
            except UnicodeDecodeError as error:
                self.legacy_line = line + error.object.count(b"\n", 0, error.start)
        return "cp1252" if self.legacy_line else "utf-8"

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {error.strerror}. Check the path.") from error
        except UnicodeError as error:
            line = f", line {self.legacy_line}" if self.legacy_line else ""
            raise InputError(f"{self.path}{line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8.") from error


def title_words(title: str) -> list[str]:
    """`TrueLabel`, `true_label` and `TRUE LABEL` are the same two words. Digits are dropped."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())


class _Whole(int):
    """A number that keeps its spelling, for the setting that turns out to want a name: `007`, `1_2`."""

    text: str


class _Real(float):
    text: str


def as_written(value: object) -> str:
    return value.text if isinstance(value, (_Whole, _Real)) else str(value)


def parse_number(text: str) -> int | float | None:
    """`007` is seven, and `8/255` and `1e3` are numbers. None for anything else."""
    number: _Whole | _Real
    try:
        if re.fullmatch(_WHOLE, text):
            number = _Whole(int(text.replace("_", ""), 0 if "x" in text or "b" in text else 10))
        elif re.fullmatch(_REAL, text):
            above, _, below = re.sub(r"_|\.(?=[iInN])", "", text).partition("/")
            number = _Real(float(above) / float(below or 1))
        else:
            return None
    except (ValueError, ZeroDivisionError):
        return None
    number.text = text
    return number.real if str(number) == text else number


class _Loader(yaml.SafeLoader):
    """YAML 1.2's scalars, so that `quantize: off` is a word and `1e-3` a number. It refuses repeated keys."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key '{key.value}' is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _construct_number(loader: _Loader, node: yaml.ScalarNode) -> object:
    number = parse_number(node.value)
    return node.value if number is None else number


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver("tag:yaml.org,2002:bool", re.compile(r"^(true|false)$", re.IGNORECASE), list("tTfF"))
_Loader.add_implicit_resolver("!number", re.compile(f"^({_WHOLE}|{_REAL})$"), list("-+.0123456789"))
_Loader.add_constructor("!number", _construct_number)
yaml.SafeDumper.add_representer(_Whole, lambda dumper, number: dumper.represent_int(number.real))
yaml.SafeDumper.add_representer(_Real, lambda dumper, number: dumper.represent_float(number.real))


def parse_yaml(text: str, origin: object) -> Any:
    try:
        _check_limits(text, origin)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line} is not valid YAML: {error.problem}.") from error
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, OverflowError) as error:  # As from `!!int x`.
        raise InputError(f"{origin} is not valid YAML: {error}") from error


def _check_limits(text: str, origin: object) -> None:
    """On the event stream, before anything is built: aliases can make a small file expand without bound."""
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    nodes = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            is_loop = any(anchor == event.anchor for anchor, _ in opened)
            nodes += MAX_YAML_NODES if is_loop else sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, nodes))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = nodes - before
        nodes += 1
        if len(opened) > MAX_YAML_DEPTH or nodes > MAX_YAML_NODES:
            raise InputError(
                f"{origin} is over the limit of {MAX_YAML_DEPTH} levels or {MAX_YAML_NODES:,} values. Flatten it."
            )


def read_yaml(path: Path) -> dict[str, Any]:
    content = parse_yaml(read_text(path, MAX_YAML_BYTES), path)
    if not isinstance(content, dict):
        raise InputError(
            f"{path} must hold `key: value` settings, but it is {'empty' if content is None else 'not a mapping'}."
        )
    return content
