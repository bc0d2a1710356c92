"""What a run has asked of a service, and which version of the model answered."""

from __future__ import annotations

import dataclasses
import math
import os
import threading
import time
from pathlib import Path
from typing import Any

from robusteval.core.facts import facts_of
from robusteval.errors import InputError
from robusteval.models.remote.connection import Traffic
from robusteval.models.remote.network import ServedNetwork
from robusteval.runs.files import read_json, write_json

FOLDER = "traffic"
SECONDS_BETWEEN_WRITES = 2


class TrafficLog:
    """One file for each process and start. It holds the service to the version that the folder's answers came from."""

    def __init__(self, run_folder: Path, service: ServedNetwork) -> None:
        expect_stored_version(run_folder, service)
        self._path = run_folder / FOLDER / f"{time.time_ns()}-{os.urandom(4).hex()}.json"
        self._service, self._lock = service, threading.Lock()
        self._written_at, self._version = -math.inf, service.version
        service.listeners.append(self._on_reply)

    def _on_reply(self) -> None:
        with self._lock:
            if self._service.version != self._version or time.monotonic() > self._written_at + SECONDS_BETWEEN_WRITES:
                self._write()

    def _write(self) -> None:
        self._written_at, self._version = time.monotonic(), self._service.version
        write_json(self._path, vars(self._service.connection.traffic) | {"model_version": self._version})

    def close(self) -> None:
        service = self._service
        if self._on_reply in service.listeners:
            service.listeners.remove(self._on_reply)
            if service.connection.traffic.rows or service.connection.traffic.resent_rows:
                self._write()
            if not service.listeners:
                service.connection.traffic = Traffic()  # The model's next run counts for itself.


def read_traffic(run_folder: Path) -> tuple[Traffic, list[str]]:
    """The sums over all starts and processes, and the model's versions, where the service gives them."""
    parts: list[Any] = [read_json(path) for path in sorted((run_folder / FOLDER).glob("[0-9]*.json"))]
    try:
        sums = {count.name: sum(part[count.name] for part in parts) for count in dataclasses.fields(Traffic)}
        return Traffic(**sums), sorted({str(part["model_version"]) for part in parts if part["model_version"]})
    except (KeyError, TypeError) as error:
        raise InputError(f"A file in {run_folder / FOLDER} is damaged. Restore or delete it.") from error


def expect_stored_version(run_folder: Path, model: object) -> None:
    if service := facts_of(model).service:
        for version in read_traffic(run_folder)[1]:
            service.expect_version(version)


def discard_traffic(run_folder: Path) -> None:
    for path in (run_folder / FOLDER).glob("[0-9]*-*.json"):
        path.unlink(missing_ok=True)
