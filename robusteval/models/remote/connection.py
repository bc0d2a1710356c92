"""HTTP as a good guest: few requests at once, at a limited rate, with patience, and to one address only."""

from __future__ import annotations

import contextlib
import dataclasses
import email.utils
import json
import math
import random
import re
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import httpx
import tenacity

from robusteval.errors import InputError
from robusteval.models.remote.credentials import Credentials, token_in
from robusteval.models.remote.options import Options, is_loopback
from robusteval.notes import warn

RETRIED_STATUSES = (408, 429, 500, 502, 503, 504)
LONGEST_BACKOFF = 30
LONGEST_RETRY_AFTER = 600
RETRIES_IN_DOUBT = 3
RENEWALS = 4
QUOTED_CHARACTERS = 300
# TorchServe answers an expired token with status 400.
_ABOUT_CREDENTIALS = re.compile(rb"authori[sz]|authentic|expired|api.?key", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    url: str
    body: bytes | Callable[[str], bytes] | None = None
    """None makes it a GET. A function is given the token, which may be another at each try."""
    headers: Mapping[str, str] = field(default_factory=dict)
    rows: int = 0


@dataclass(frozen=True)
class Reply:
    content: Any
    """The JSON, or the text where it is none."""
    binary: bytes
    """What follows the JSON, with the Open Inference Protocol's binary tensors."""
    headers: Mapping[str, str] = field(default_factory=dict)


@dataclass
class Traffic:
    requests: int = 0
    """All that were sent, with the failed ones."""
    rows: int = 0
    """Images that were answered."""
    resent_rows: int = 0
    """Images in requests that failed. The service may have seen them, but they are no queries."""


class Refused(InputError):
    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status

    @property
    def may_be_about_size(self) -> bool:
        """Triton refuses too large a batch with 400, and FastAPI with 422."""
        return self.status in (400, 413, 422) and not isinstance(self, _Unauthorised)


class _Unauthorised(Refused):
    pass


class _Passing(Exception):
    """A failure that another try may not meet."""


class _Doubtful(_Passing):
    """From a service that has never answered, it more likely means a wrong address or wrong images."""


class Connection:
    def __init__(self, url: str, options: Options) -> None:
        self.url, self.traffic = url, Traffic()
        self._options, self._credentials = options, Credentials(options.credentials)
        local = is_loopback(url)
        if self._credentials.headers and not local and httpx.URL(url).scheme == "http":
            warn("unencrypted", f"Credentials go to {url} unencrypted. Use https.")
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=options.concurrency)
        self._client = httpx.Client(
            # A compressed reply could unpack to any size.
            headers={"user-agent": "robusteval", "accept-encoding": "identity"},
            params=options.parameters,
            timeout=options.timeout,
            follow_redirects=False,
            limits=limits,
            # With a transport of its own, the client passes over the environment's proxies.
            transport=httpx.HTTPTransport(limits=limits) if local else None,
        )
        weakref.finalize(self, self._client.close)
        self._slots = threading.Semaphore(options.concurrency)
        self._lock, self._giving_up = threading.Lock(), threading.Event()
        self._not_before = 0.0
        self._answered = False

    @property
    def token(self) -> str:
        return token_in(self._credentials.headers)

    def hidden(self, text: str) -> str:
        return self._credentials.hidden(text)

    def quoted(self, said: object) -> str:
        """Something that the service said, fit for a message."""
        text = self.hidden(said.decode(errors="replace") if isinstance(said, bytes) else str(said))
        words = "".join(letter if letter.isprintable() else " " for letter in text[: QUOTED_CHARACTERS * 4]).split()
        return " ".join(words)[:QUOTED_CHARACTERS] or "nothing"

    @contextlib.contextmanager
    def giving_up(self) -> Iterator[None]:
        """Meanwhile nothing more is sent, and all waiting ends."""
        self._giving_up.set()
        try:
            yield
        finally:
            self._giving_up.clear()

    def send(self, request: Request) -> Reply:
        for renewal in range(RENEWALS * self._credentials.can_renew):
            used = self._credentials.headers
            try:
                return self._send(request, used)
            except _Unauthorised:
                # The first wait is none. The later ones give whatever rewrites the token some time.
                self._sleep(min(LONGEST_BACKOFF, self._options.backoff * (4**renewal - 1)) * self._answered)
                self._credentials.renew(used)
        return self._send(request, self._credentials.headers)

    def _send(self, request: Request, credentials: Mapping[str, str]) -> Reply:
        body = request.body(token_in(credentials)) if callable(request.body) else request.body
        request = dataclasses.replace(request, body=body, headers={**credentials, **request.headers})
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(_Passing),
            stop=self._has_tried_enough,
            wait=self._backoff,
            sleep=self._sleep,
            reraise=True,
        )
        try:
            return retrying(self._attempt, request)
        except _Passing as failure:
            tries = retrying.statistics["attempt_number"]
            message = f"{self.url} gave no answer in {tries} tr{'y' if tries == 1 else 'ies'}: {failure}"
        if self._answered:
            raise ConnectionError(message)
        raise InputError(f"{message}. Check the address, and that the service is up and takes these images.")

    def _has_tried_enough(self, state: tenacity.RetryCallState) -> bool:
        in_doubt = not self._answered and state.outcome and isinstance(state.outcome.exception(), _Doubtful)
        return state.attempt_number > min(self._options.retries, RETRIES_IN_DOUBT if in_doubt else math.inf)

    def _backoff(self, state: tenacity.RetryCallState) -> float:
        """Jittered, but not from the global generator, which the user may have seeded."""
        usual = tenacity.wait_exponential(self._options.backoff, LONGEST_BACKOFF)(state)
        return usual * random.SystemRandom().uniform(0.5, 1)

    def _sleep(self, seconds: float) -> None:
        if self._giving_up.wait(seconds):
            raise ConnectionAbortedError("The run is stopping")

    def _wait_for_turn(self) -> None:
        while True:
            self._sleep(max(0.0, self._not_before - time.monotonic()))
            with self._lock:
                if (now := time.monotonic()) >= self._not_before:
                    self._not_before = now + (1 / self._options.rate if self._options.rate else 0)
                    self.traffic.requests += 1
                    return

    def _attempt(self, request: Request) -> Reply:
        with self._slots:
            self._wait_for_turn()
            try:
                reply = self._reply(*self._exchange(request))
            except (_Passing, Refused):
                with self._lock:
                    self.traffic.resent_rows += request.rows
                raise
        with self._lock:
            self.traffic.rows += request.rows
        self._answered |= request.rows > 0
        return reply

    def _exchange(self, request: Request) -> tuple[httpx.Response, bytes]:
        method, body = "GET" if request.body is None else "POST", bytearray()
        deadline, limit = time.monotonic() + self._options.timeout, self._options.max_reply_mb
        content: Any = request.body
        try:
            with self._client.stream(method, request.url, content=content, headers=request.headers) as response:
                for piece in response.iter_raw():
                    body += piece
                    if len(body) > limit * 1e6:
                        raise InputError(
                            f"A reply from {self.url} is larger than {limit:g} MB. "
                            "Check the address, or raise `max_reply_mb` in the model's arguments."
                        )
                    if time.monotonic() > deadline:  # The client's own timeout begins anew with every byte.
                        raise httpx.ReadTimeout("timed out")
        except httpx.RequestError as error:
            unreached = isinstance(error, (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError))
            raise (_Doubtful if unreached else _Passing)(f"{type(error).__name__} ({self.quoted(error)})") from None
        return response, bytes(body)

    def _reply(self, response: httpx.Response, body: bytes) -> Reply:
        if 200 <= (status := response.status_code) < 300 and status != 204:
            return _parsed(response, body)
        said = f"status {status} ({self.quoted(body)})"
        if status in RETRIED_STATUSES:
            self._hold_back(_seconds(response.headers.get("retry-after", "")))
            raise (_Doubtful if status == 500 else _Passing)(said)
        if 300 <= status < 400:
            where = self.quoted(response.headers.get("location", "").partition("?")[0])
            remedy = f"Redirects are not followed. If {where} is your service, give that address."
        elif status in (401, 403) or (status == 400 and _ABOUT_CREDENTIALS.search(body)):
            raise _Unauthorised(f"{self.url} answered with {said}. {self._credentials.remedy}", status)
        elif status in (415, 422):
            remedy = (
                'Describe the request that it takes in the model\'s arguments: `body` is {"image": "$base64"} for '
                'JSON, or {"file": "$file"} for a form, with the service\'s own names.'
            )
        elif status == 413:
            remedy = "Even one image is too large for it. Raise the service's limit."
        else:
            remedy = (
                "Check the address, the protocol, and the shape, type and number (`batch`) of the images that it takes."
            )
        raise Refused(f"{self.url} answered with {said}. {remedy}", status)

    def _hold_back(self, seconds: float) -> None:
        """Retry-After speaks of the service, so every thread keeps to it."""
        if seconds > LONGEST_RETRY_AFTER:
            raise ConnectionError(f"{self.url} asks to be left alone for {seconds:,.0f} seconds")
        with self._lock:
            self._not_before = max(self._not_before, time.monotonic() + seconds)


def _seconds(retry_after: str) -> float:
    try:
        return seconds if math.isfinite(seconds := float(retry_after)) else 0.0
    except ValueError:
        date = email.utils.parsedate_tz(retry_after)
    try:
        return email.utils.mktime_tz(date) - time.time() if date else 0.0
    except (ValueError, OverflowError):
        return 0.0


def _parsed(response: httpx.Response, body: bytes) -> Reply:
    length = response.headers.get("inference-header-content-length", "")
    end = int(length) if length.isdecimal() else len(body)
    text = body[:end].decode("utf-8-sig", errors="replace").strip()
    # Where only the closing of the connection ends a reply, 12 may be what is left of 123.
    measured = "content-length" in response.headers or "transfer-encoding" in response.headers
    if text and not text.startswith(("{", "[", '"', "<")) and not measured:
        raise _Passing("a bare label without a Content-Length, which may have been cut off")
    try:
        return Reply(json.loads(text), body[end:], response.headers)
    except (ValueError, RecursionError):
        if not text or text.startswith(("{", "[", '"')):
            raise _Passing("an empty or cut-off reply") from None
        return Reply(text, b"", response.headers)
