"""A request body of the user's own: their JSON or form, with placeholders for the image and the token."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import httpx
import orjson

from robusteval.core.textfiles import title_words
from robusteval.errors import InputError
from robusteval.models.remote.credentials import TOKEN

BASE64, PIXELS, FILE, SECRET = "$base64", "$pixels", "$file", "$token"
_DATA_URL = re.compile(r"data:[\w/+.-]+;base64,\$base64")
_SECRET_NAMES = re.compile(
    r"\b(token|secret|password|auth|authorization|credentials?|(api|access|private|subscription) ?key)$"
)
_EXAMPLE = '{"image": "$base64"}'


def checked_body(body: Any) -> Any:
    """A copy as plain JSON. No message repeats a value, since it may be a secret."""
    try:
        body = json.loads(body) if isinstance(body, str) else body
        copy = orjson.loads(json.dumps(body, allow_nan=False))
    except (TypeError, ValueError, RecursionError):
        copy = None
    if not isinstance(copy, (dict, list)):
        raise InputError(
            f"`body` must be a JSON object or list, of texts, finite numbers, true, false and null: {_EXAMPLE}."
        )
    for name, text in _texts(copy):
        if text and text != SECRET and _SECRET_NAMES.search(" ".join(title_words(name))):
            raise InputError(
                f'The run folder would keep `{name}` of the `body`. Write "{SECRET}" there, and put its value '
                f"into {TOKEN}."
            )
    found = placeholders(copy)
    if PIXELS in found and found & {BASE64, FILE}:
        raise InputError(f"`body` has {PIXELS} beside a picture file. The image goes in one form; keep one of them.")
    if FILE in found and not (isinstance(copy, dict) and list(copy.values()).count(FILE) == _count(copy, FILE)):
        raise InputError(f'{FILE} must be a field of the form itself: {{"file": "{FILE}"}}. In JSON, write {BASE64}.')
    if not holds_image(copy) and any(re.search(r"^$|^\$\D|[$<{]base64", text) for _, text in _texts(copy)):
        raise no_image_error()
    return copy


def no_image_error() -> InputError:
    return InputError(
        f"`body` has no place for the image. One value must be {BASE64}, {PIXELS} or {FILE}, with nothing around it: "
        f"{_EXAMPLE}. In a shell, put it in single quotes."
    )


def placeholders(body: Any) -> set[str]:
    found = {BASE64 if _DATA_URL.fullmatch(text) else text for _, text in _texts(body)}
    return found & {BASE64, PIXELS, FILE, SECRET}


def holds_image(body: Any) -> bool:
    return bool(placeholders(body) - {SECRET})


def filled(body: Any, image: Any, token: str) -> Any:
    """`image` is a PNG file or an array. Only whole values are placeholders, so all other text stays as it is."""
    if isinstance(body, dict):
        return {name: filled(value, image, token) for name, value in body.items()}
    if isinstance(body, list):
        return [filled(value, image, token) for value in body]
    if not isinstance(body, str):
        return body
    if body == BASE64 or _DATA_URL.fullmatch(body):
        return body.removesuffix(BASE64) + base64.b64encode(image).decode()
    return {PIXELS: image, FILE: image, SECRET: token}.get(body, body)


def as_json(content: Any) -> bytes:
    """The standard library would take longer to write the floats than most services take to answer."""
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)


def as_form(fields: Mapping[str, Any], content_type: str) -> bytes:
    """Multipart, with the boundary that `content_type` names. Bytes are the picture; other values go as JSON."""

    def part(value: Any) -> tuple[Any, ...]:
        if isinstance(value, bytes):
            return "image.png", value, "image/png"
        return None, value.encode() if isinstance(value, str) else as_json(value)

    parts: Any = [(name, part(value)) for name, value in fields.items() if value is not None]
    return httpx.Request("POST", "/", files=parts, headers={"content-type": content_type}).read()


def _texts(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Each with the name of its field."""
    if isinstance(value, str):
        yield name, value
    elif isinstance(value, dict):
        for field, item in value.items():
            yield from _texts(item, field)
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item, name)


def _count(body: Any, placeholder: str) -> int:
    return sum(text == placeholder for _, text in _texts(body))
