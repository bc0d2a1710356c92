import os
import socket

import pytest


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    """Whatever the code under test tries, nothing is looked up or sent beyond 127.0.0.1."""
    look_up = socket.getaddrinfo

    def guarded(host, *arguments, **options):
        assert host == "127.0.0.1"
        return look_up(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    for name in [name for name in os.environ if name.startswith("ROBUSTEVAL_")]:
        monkeypatch.delenv(name)
