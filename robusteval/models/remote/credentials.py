"""Credentials come from the environment, and go nowhere but into requests."""

from __future__ import annotations

import json
import os
import re
from urllib.parse import quote

from robusteval.errors import InputError

TOKEN, HEADERS = "ROBUSTEVAL_TOKEN", "ROBUSTEVAL_HEADERS"
_HEADER = re.compile(r"([\w!#$%&'*+.^`|~-]+): *([!-~][ -~]*)", re.ASCII)
_SHORTEST_SECRET = 4


class Credentials:
    """A config chooses only the end of the variables' names, so a stranger's cannot send off any other secret."""

    def __init__(self, name: str | None) -> None:
        self.variables = [variable + (f"_{name.upper()}" if name else "") for variable in (TOKEN, HEADERS)]
        token, headers = (os.environ.get(variable, "").strip() for variable in self.variables)
        if name and not (token or headers):
            raise InputError(f"`credentials` is '{name}', so set {' or '.join(self.variables)} in the environment.")
        self.headers: dict[str, str] = {}
        if token:
            self._add(f"Authorization: Bearer {token}", f"{self.variables[0]} must be one line of ASCII characters.")
        for line in filter(str.strip, headers.splitlines()):
            self._add(line, f"{self.variables[1]} must hold one 'Name: value' on each line, in ASCII characters.")
        secrets = {part for value in self.headers.values() for part in (value, value.split()[-1])}
        spellings = {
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
        self._spellings = sorted(spellings, key=len, reverse=True)

    def _add(self, line: str, fault: str) -> None:
        if not (header := _HEADER.fullmatch(line.strip())):  # The HTTP library's own refusal would quote the value.
            raise InputError(fault)
        self.headers[header[1].lower()] = header[2]

    def hidden(self, text: str) -> str:
        """Servers echo headers, so all that one says passes through here before it is shown or stored."""
        for spelling in self._spellings:
            text = text.replace(spelling, "***")
        return text
