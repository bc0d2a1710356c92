"""Which version of its model a service says that it answered with."""

from __future__ import annotations

from typing import Any

from robusteval.models.remote.connection import Reply

_FIELDS = ("model_version", "modelVersionId", "modelVersion", "model_version_id", "version", "deployedModelId")
_HEADERS = ("x-model-version", "model-version")
_SECTIONS = ("meta", "metadata", "model")


def version_of(reply: Reply) -> str | None:
    content: dict[str, Any] = reply.content if isinstance(reply.content, dict) else {}
    sections = [content, *(content[name] for name in _SECTIONS if isinstance(content.get(name), dict))]
    for section in sections:
        for field in _FIELDS:
            version = section.get(field)
            # In a mapping from names to scores, `version` would be a class.
            if version in (None, "") or (field == "version" and isinstance(version, float)):
                continue
            # Vertex AI counts each model's versions from 1, and may put another model behind the same address.
            is_vertex = field == "modelVersionId" and isinstance(section.get("model"), str)
            return f"{version} of {section['model']}" if is_vertex else str(version)
    return next((reply.headers[name] for name in _HEADERS if reply.headers.get(name)), None)
