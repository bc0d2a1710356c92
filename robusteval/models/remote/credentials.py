"""Credentials come from the environment, a file or a function, and go nowhere but into requests."""

from __future__ import annotations

import contextlib
import json
import os
import re
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from robusteval.errors import InputError

TOKEN, HEADERS = "ROBUSTEVAL_TOKEN", "ROBUSTEVAL_HEADERS"
_HEADER = re.compile(r"([\w!#$%&'*+.^`|~-]+): *([!-~][ -~]*)", re.ASCII)
_PLAIN_NAME = re.compile(r"[A-Za-z_-]{1,19}\d?")
_SHORTEST_SECRET, _LONGEST_FILE = 4, 2**16


class TokenSource:
    """A function or a file that was given in Python. A function may hold a secret, so no pickle takes it along."""

    def __init__(self, source: Callable[[], Any] | os.PathLike[str] | None = None) -> None:
        self.source = Path(source).expanduser().absolute() if isinstance(source, os.PathLike) else source

    def __deepcopy__(self, memo: object) -> TokenSource:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return TokenSource, (self.source if isinstance(self.source, Path) else None,)


class Credentials:
    """A config chooses only the end of the variables' names, so a stranger's cannot send off any other secret."""

    def __init__(self, name: str | TokenSource | None) -> None:
        ending = f"_{name.upper()}" if isinstance(name, str) and name else ""
        self.variables = [TOKEN + ending, HEADERS + ending]
        self._file_variable = f"{TOKEN}{ending}_FILE"
        self._source: Any = name.source if isinstance(name, TokenSource) else None
        self._origin = f"The `credentials` {'function' if callable(self._source) else 'file'}"
        if self._source is None and (file := os.environ.get(self._file_variable)):
            self._source, self._origin = Path(file).expanduser().absolute(), f"The file in {self._file_variable}"
        self._lock = threading.Lock()
        self._spellings: list[str] = []
        self.headers: dict[str, str] = {}
        self._read()
        if ending and not self.headers:
            if _PLAIN_NAME.fullmatch(str(name)):
                raise InputError(f"`credentials` is '{name}', so set {' or '.join(self.variables)} in the environment.")
            raise InputError(  # It may be the token itself.
                f"`credentials` is a name, for which {TOKEN}_<NAME> is not set. Put a token into {TOKEN}, or the path "
                f"of a file that holds it into {TOKEN}_FILE."
            )

    @property
    def can_renew(self) -> bool:
        return self._source is not None

    @property
    def remedy(self) -> str:
        if self.can_renew:
            return f"{self._origin} was asked again, and gave nothing that the service accepts."
        return (
            f"Set or renew {' or '.join(self.variables)} in the environment. For a token that expires, set "
            f"{self._file_variable} to a file that holds it."
        )

    def renew(self, refused: Mapping[str, str]) -> None:
        """Once for all the requests that were `refused` with the same headers."""
        with self._lock:
            if self.headers is not refused:
                return
            # A file is empty or absent while it is rewritten, and the next try may find it whole.
            with contextlib.suppress(*([] if callable(self._source) else [InputError])):
                self._read()

    def _read(self) -> None:
        given = self._from_source() if self.can_renew else os.environ.get(self.variables[0], "")
        origin = self._origin if self.can_renew else self.variables[0]
        headers: dict[str, str] = {}
        if isinstance(given, str) and (token := given.strip().removeprefix("Bearer ")):
            headers |= _header(f"Authorization: Bearer {token}", f"{origin} must give one line of ASCII characters.")
        for line in filter(str.strip, os.environ.get(self.variables[1], "").splitlines()):
            fault = f"{self.variables[1]} must hold one 'Name: value' on each line, in ASCII characters."
            headers |= _header(line, fault)
        for name, value in given.items() if isinstance(given, Mapping) else ():
            headers |= _header(f"{name}: {value}", f"{origin} must give headers of one line of ASCII characters.")
        # Earlier tokens stay hidden: a refusal may quote one after it was replaced.
        self._spellings = sorted({*self._spellings, *_spellings(headers)}, key=len, reverse=True)
        self.headers = headers

    def _from_source(self) -> str | Mapping[str, str]:
        try:
            if callable(self._source):
                given = self._source()
            else:
                with self._source.open(encoding="utf-8-sig") as file:
                    given = file.read(_LONGEST_FILE)
        except Exception as error:  # Its own words may hold a secret.
            raise InputError(f"{self._origin} failed with {type(error).__name__}. It must give the token.") from None
        if not isinstance(given, (str, Mapping)) or not (given.strip() if isinstance(given, str) else given):
            more = ", or a dict of headers" * callable(self._source)
            raise InputError(f"{self._origin} gave no token. It must give the token as text{more}.")
        return given

    def hidden(self, text: str) -> str:
        """Servers echo headers, so all that one says passes through here before it is shown or stored."""
        for spelling in self._spellings:
            text = text.replace(spelling, "***")
        return text


def token_in(headers: Mapping[str, str]) -> str:
    return headers.get("authorization", "").removeprefix("Bearer ")


def _header(line: str, fault: str) -> dict[str, str]:
    if not (header := _HEADER.fullmatch(line.strip())):  # The HTTP library's own refusal would quote the value.
        raise InputError(fault)
    return {header[1].lower(): header[2]}


def _spellings(headers: Mapping[str, str]) -> set[str]:
    secrets = {part for value in headers.values() for part in (value, value.split()[-1])}
    return {
        spelling
        for secret in secrets
        for spelling in (
            secret,
            repr(secret)[1:-1],
            json.dumps(secret)[1:-1],
            secret.replace("/", r"\/"),
            quote(secret, safe=""),
        )
        if len(secret) >= _SHORTEST_SECRET
    }
