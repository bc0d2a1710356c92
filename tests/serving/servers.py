"""Loopback servers, written from the protocols' specifications. They share no code with the client."""

import base64
import contextlib
import email
import io
import json
import os
import signal
import socket
import struct
import subprocess
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from PIL import Image

from .numpy_model import NAMES, SHAPE, scores

PATHS = {
    "oip": "/v2/models/toy",
    "tf-serving": "/v1/models/toy:predict",
    "mlflow": "/invocations",
    "png": "/predictions/toy",
}
TYPES = {"FP16": "<f2", "FP32": "<f4", "FP64": "<f8", "UINT8": "u1"}
FAULTS = [
    lambda handler: handler.reply(b"slow down", 429, {"Retry-After": "0"}),
    lambda handler: handler.reply(b"<html>busy</html>", 503),
    lambda handler: handler.reset(),
    lambda handler: handler.reply(b'{"predictions": [[1', length=500),
    lambda handler: time.sleep(1.5) or handler.reset(),
]


@dataclass
class Seen:
    path: str
    headers: dict
    images: np.ndarray
    at: float
    body: bytes


class Service(ThreadingHTTPServer):
    """`meddle(handler, images)` may answer in the model's place, and then returns True."""

    request_queue_size = 64

    def __init__(self, protocol, model=scores, *, binary=False, shape=(-1, *SHAPE), datatype="FP32", meddle=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.protocol, self.model, self.meddle = protocol, model, meddle
        self.binary, self.shape, self.datatype = binary, list(shape), datatype
        self.config = None
        self.version, self.latency, self.names = "1", 0, NAMES
        self.root = f"http://127.0.0.1:{self.server_port}"
        self.url = self.root + PATHS[protocol]
        self.seen, self.busy, self.busiest, self.lock = [], 0, 0, threading.Lock()

    @property
    def rows(self):
        return sum(len(seen.images) for seen in self.seen)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *words):
        pass

    def handle(self):
        with contextlib.suppress(ConnectionError):  # Clients give up, and are killed.
            super().handle()

    def reply(self, content, status=200, headers=(), length=None):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        fields = {"Content-Length": length or len(body), **dict(headers)}
        head = f"HTTP/1.1 {status} -\r\n" + "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        self.wfile.write(f"{head}\r\n".encode() + body)
        self.close_connection |= length is not None
        return True

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.connection.close()
        self.close_connection = True
        return True

    def do_GET(self):
        server = self.server
        if self.path == "/v2":
            extensions = ["binary_tensor_data"] * server.binary + ["model_configuration"] * bool(server.config)
            self.reply({"name": "loopback", "version": "1", "extensions": extensions})
        elif self.path == PATHS["oip"] + "/config" and server.config:
            self.reply(server.config)
        elif self.path == PATHS["oip"]:
            inputs = [{"name": "image", "datatype": server.datatype, "shape": server.shape}]
            self.reply({"name": "toy", "platform": "", "inputs": inputs, "outputs": []})
        else:
            self.reply({"error": "no such model"}, 404)

    def do_POST(self):
        server, began = self.server, time.monotonic()
        body = self.rfile.read(length := int(self.headers["Content-Length"]))
        if len(body) < length:
            raise ConnectionError
        if self.path.partition("?")[0] != PATHS[server.protocol] + "/infer" * (server.protocol == "oip"):
            return self.reply({"error": "no such model"}, 404)
        images, answer = getattr(self, server.protocol.replace("-", "_"))(body)
        with server.lock:
            server.seen.append(Seen(self.path, self.headers, images, began, body))
            server.busy += 1
            server.busiest = max(server.busiest, server.busy)
        found = server.model(images)
        time.sleep(max(0, began + server.latency - time.monotonic()))
        with server.lock:
            server.busy -= 1
        return (server.meddle and server.meddle(self, images)) or answer(found)

    def oip(self, body):
        server, length = self.server, int(self.headers.get("Inference-Header-Content-Length", len(body)))
        request = json.loads(body[:length])
        (tensor,) = request["inputs"]
        assert (tensor["name"], tensor["datatype"]) == ("image", server.datatype)
        assert all(size in (-1, sent) for size, sent in zip(server.shape, tensor["shape"], strict=True))
        if server.binary:
            assert "data" not in tensor and tensor["parameters"]["binary_data_size"] == len(body) - length
        if server.datatype == "BYTES":
            files = byte_strings(body[length:]) if server.binary else map(base64.b64decode, tensor["data"])
            images = np.stack([decoded(file) for file in files])
            assert len(images) == np.prod(tensor["shape"])
        else:
            kind = TYPES[server.datatype]
            values = np.frombuffer(body[length:], kind) if server.binary else np.array(tensor["data"], kind)
            images = values.reshape(tensor["shape"]).astype(np.float32) / (255 if server.datatype == "UINT8" else 1)
            images = np.moveaxis(images, -1, -3) if server.shape[-1] == 3 else images

        def answer(found):
            is_batched = len(server.shape) != 3 and server.shape != [1]
            output = {"name": "scores", "datatype": "FP64", "shape": found.shape if is_batched else found.shape[1:]}
            head = {"model_name": "toy", "model_version": server.version, "outputs": [output]}
            if not request.get("parameters", {}).get("binary_data_output"):
                output["data"] = found.ravel().tolist()
                return self.reply(head)
            output["parameters"] = {"binary_data_size": found.nbytes}
            text = json.dumps(head).encode()
            return self.reply(text + found.tobytes(), headers={"Inference-Header-Content-Length": len(text)})

        return images.reshape(-1, *SHAPE) if images.ndim < 4 else images, answer

    def tf_serving(self, body):
        instances = json.loads(body)["instances"]
        if isinstance(instances[0], dict):
            images = np.stack([decoded(base64.b64decode(instance["b64"])) for instance in instances])
        else:
            images = np.array(instances, np.float32).transpose(0, 3, 1, 2)
        return images, lambda found: self.reply({"predictions": found.tolist()})

    def mlflow(self, body):
        images = np.array(json.loads(body)["inputs"], np.float32)
        return images, lambda found: self.reply({"predictions": found.tolist()})

    def png(self, body):
        if (kind := self.headers["Content-Type"]).startswith("multipart/form-data"):
            (part,) = email.message_from_bytes(f"Content-Type: {kind}\r\n\r\n".encode() + body).get_payload()
            assert part.get_param("name", header="Content-Disposition") == "file"
            body = part.get_payload(decode=True)
        names = self.server.names
        return decoded(body)[None], lambda found: self.reply(dict(zip(names, found[0].tolist(), strict=True)))


def decoded(file):
    levels = np.atleast_3d(np.array(Image.open(io.BytesIO(file), formats=["PNG"])))
    return levels.transpose(2, 0, 1).astype(np.float32) / 255


def byte_strings(binary):
    stream = io.BytesIO(binary)
    while length := stream.read(4):
        yield stream.read(*struct.unpack("<I", length))


def free_ports(count):
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextlib.contextmanager
def listening(command, port, folder, environment):
    """Another program's server, from when it accepts connections on `port`."""
    log = folder / "server.log"
    with (
        log.open("wb") as file,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=file, stderr=file, process_group=0) as process,
    ):
        try:
            deadline = time.monotonic() + 120
            while True:
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                    break
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
            yield
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
