"""A service's address, and the `arguments` that say how to speak to it."""

from __future__ import annotations

import dataclasses
import ipaddress
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from robusteval.core.checks import check_choice, check_count
from robusteval.errors import InputError, choices
from robusteval.models.remote.bodies import checked_body, holds_image, no_image_error
from robusteval.models.remote.credentials import HEADERS, TOKEN, TokenSource

PATHS = {
    "oip": r".*/v2/models/[^/]+(/versions/[^/]+)?(/infer)?/?",
    "tf-serving": r".*:predict|.*/v1/models/[^/:]+(/(versions|labels)/[^/:]+)?/?",
    "mlflow": r".*/invocations/?",
    "png": r".*/predictions/[^/]+(/[^/]+)?/?",
}
OWN_BODIES = ("json", "form")
DATATYPES = ("FP32", "FP16", "FP64", "UINT8", "BYTES")
MOST_CONCURRENCY = 64


@dataclass(frozen=True)
class Options:
    """docs/serving.md describes each. Those that are compared can change an answer, and enter the fingerprint."""

    protocol: str | None = None
    label: str | None = None
    input: str | None = None
    datatype: str | None = None
    parameters: dict[str, Any] | None = None

    credentials: str | TokenSource | None = dataclasses.field(default=None, compare=False)
    concurrency: int = dataclasses.field(default=4, compare=False)
    batch: int = dataclasses.field(default=32, compare=False)
    rate: float | None = dataclasses.field(default=None, compare=False)
    timeout: float = dataclasses.field(default=30, compare=False)
    retries: int = dataclasses.field(default=10, compare=False)
    backoff: float = dataclasses.field(default=0.1, compare=False)
    max_reply_mb: float = dataclasses.field(default=16, compare=False)
    scores: bool = dataclasses.field(default=False, compare=False)
    body: Any = None

    def deciding(self) -> dict[str, Any]:
        """Without a `body`, the same as in the run folders from before there was one."""
        compared = {part.name: getattr(self, part.name) for part in dataclasses.fields(self) if part.compare}
        return {name: value for name, value in compared.items() if name != "body" or value is not None}


def is_url(source: object) -> bool:
    return isinstance(source, str) and source.strip().lower().startswith(("http:", "https:"))


def holds_url(value: object) -> bool:
    """Anywhere in nested lists and dicts."""
    parts = list(value.values()) if isinstance(value, dict) else value
    return any(map(holds_url, parts)) if isinstance(parts, (list, tuple)) else is_url(value)


def is_loopback(url: str) -> bool:
    host = (urlsplit(url).hostname or "").rstrip(".")
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
    return address.is_loopback or address.is_unspecified  # Servers print 0.0.0.0 as their address.


def checked_url(url: str) -> str:
    """No message repeats it, since what is wrong with it may be a password."""
    if "@" in url.partition("//")[2].partition("/")[0] or "?" in url or "#" in url:
        raise InputError(
            "The model's URL holds a user name or a query, which the run folder and the report would show. Put "
            f"credentials into {TOKEN} or {HEADERS}, and a query that is no secret into `parameters` in its arguments."
        )
    try:
        parts = urlsplit(url := url.strip())
        if parts.hostname and parts.port != 0 and url.isprintable() and " " not in url:
            return url
    except ValueError:
        pass
    raise InputError("The model's URL is malformed. Write it like http://127.0.0.1:8080/v2/models/NAME.")


def checked_options(url: str, arguments: Mapping[str, Any]) -> Options:
    known = [part.name for part in dataclasses.fields(Options)]
    for name in arguments:
        if re.search("token|key|secret|password|header|auth", str(name), re.IGNORECASE):
            raise InputError(f"A config would keep `{name}` on disk. Put credentials into {TOKEN} or {HEADERS}.")
        if name not in known:
            raise InputError(f"A served model has no argument '{name}'. {choices(str(name), known)}")
    given = {name: value for name, value in arguments.items() if value is not None}
    texts: dict[str, Any] = {name: str(given[name]) for name in ("label", "input", "credentials") if name in given}
    if _gives_tokens(source := given.get("credentials")):
        texts["credentials"] = TokenSource(source)
    elif isinstance(source, (Mapping, list, tuple, bytes)):
        raise InputError(f"`credentials` is a name, a function or a Path. Put them into {TOKEN} or {HEADERS}.")
    if isinstance(given.get("label"), (list, tuple)):
        texts["label"] = ".".join(map(str, given["label"]))
    options = Options(**given | texts | ({"body": checked_body(given["body"])} if "body" in given else {}))
    if not isinstance(options.scores, bool):
        raise InputError("`scores` must be true or false. The path to the scores in a reply is given as `label`.")
    check_count(options.concurrency, "concurrency")
    check_count(options.batch, "batch")
    check_count(options.retries, "retries", least=0)
    if options.concurrency > MOST_CONCURRENCY:
        raise InputError(f"`concurrency` is {options.concurrency}; at most {MOST_CONCURRENCY} requests go out at once.")
    for name in given.keys() & {"rate", "timeout", "backoff", "max_reply_mb"}:
        if type(value := given[name]) not in (int, float) or not 0 < value < math.inf:
            raise InputError(f"`{name}` is {value!r}; it must be a number above 0.")
    if not isinstance(options.parameters or {}, dict):
        raise InputError("`parameters` must map the names in the URL's query to their values, as in {top_k: 1}.")
    if options.datatype is not None:
        check_choice(options.datatype, "datatype", DATATYPES)
    protocol = options.protocol or _protocol_of(url, options)
    check_choice(protocol, "protocol", (*PATHS, *OWN_BODIES))
    if not holds_image(options.body):
        only_adds = isinstance(options.body, dict) and (protocol != "png" or options.input)
        if protocol in OWN_BODIES or (options.body is not None and not only_adds):
            raise no_image_error()
    elif options.input:
        raise InputError("`body` says where the image goes, so leave `input` out.")
    if protocol == "form" and not isinstance(options.body, dict):
        raise InputError("The `body` of a form must map its fields' names to their values.")
    return dataclasses.replace(options, protocol=protocol)


def storable(arguments: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """What a run folder may keep. It has no use for the way to a token."""
    if arguments is None:
        return None
    kept = {name: value for name, value in arguments.items() if name != "credentials" or not _gives_tokens(value)}
    return kept | ({"body": checked_body(kept["body"])} if kept.get("body") is not None else {})


def _gives_tokens(credentials: object) -> bool:
    return callable(credentials) or isinstance(credentials, os.PathLike)


def _protocol_of(url: str, options: Options) -> str:
    for name, pattern in PATHS.items():
        if re.fullmatch(pattern, urlsplit(url).path):
            return name
    if options.label is not None or options.body is not None:
        return "png"
    raise InputError(
        f"The path of {url} does not tell its protocol. Give one that ends in /v2/models/NAME, "
        "/v1/models/NAME:predict, /invocations or /predictions/NAME; or describe the request as `body` in the model's "
        f"""arguments, as in {{"image": "$base64"}}; or set `protocol` there: {", ".join(PATHS)}."""
    )
