"""A service as FastAPI's tutorials write one, around the toy model."""

import base64
import contextlib
import socket
import threading
from typing import Annotated

import uvicorn
from fastapi import FastAPI, Form, UploadFile
from pydantic import BaseModel

from .numpy_model import NAMES, scores
from .servers import decoded

app = FastAPI()
received = []
"""What came beside each image."""


class Upload(BaseModel):
    image: str
    extras: dict = {}


def classified(file):
    found = scores(decoded(file)[None])[0]
    return int(found.argmax()), float(found.max())


@app.post("/predict", status_code=201)
async def predict(upload: Upload):
    received.append(upload.extras)
    index, _ = classified(base64.b64decode(upload.image.removeprefix("data:image/png;base64,"), validate=True))
    return {"request": len(received), "result": {"id": index, "name": NAMES[index]}}


@app.post("/upload")
async def upload(file: UploadFile, top_k: Annotated[int, Form()], note: Annotated[str, Form()]):
    received.append({"top_k": top_k, "note": note})
    index, confidence = classified(await file.read())
    return {"filename": file.filename, "class_id": index, "confidence": confidence}


@contextlib.contextmanager
def running():
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off", ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()
