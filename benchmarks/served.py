"""A service on the loopback address: with failing requests, with latency, and with a client that is killed.

Exits with 1 if any records differ.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import itertools
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from multiprocessing.connection import Connection
from pathlib import Path
from unittest import mock

import numpy as np
import orjson
import torch

from robusteval import load_images, load_model, run_attack
from robusteval.cli import main as robusteval
from robusteval.runs.traffic import read_traffic

sys.path.append(str(Path(__file__).parent.parent))
from tests.serving.servers import FAULTS, Seen, Service

LATENCY, IMAGES, AT_ONCE = 0.05, 16, 8
KILLS, DEFAULT_AT_ONCE = 50, 4
LINEAR_WEIGHTS = np.random.default_rng(0).normal(size=(28 * 28, 10))


def demo_service(protocol: str, **options: object) -> Service:
    network = load_model("demo")

    @torch.no_grad()
    def scores(images: np.ndarray) -> np.ndarray:
        return network(torch.tensor(images)).double().numpy()

    service = Service(protocol, scores, shape=(-1, 1, 28, 28), **options)
    service.names = [str(digit) for digit in range(10)]
    return service


def demo_images() -> torch.Tensor:
    source = load_images("demo", load_model("demo"))
    return torch.stack([source[position]["image"] for position in range(len(source))])


def test(url: str, out: Path, *flags: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as said:
        quiet = "--trainer.enable_progress_bar=false"
        status = robusteval(["test", f"--model.source={url}", "--data.source=demo", quiet, f"--out={out}", *flags])
    if status:
        sys.exit(said.getvalue())


def same_records(folder: Path) -> bool:
    same = (folder / "broken/records.csv").read_bytes() == (folder / "unbroken/records.csv").read_bytes()
    print(f"Records equal the unbroken run's: {same}")
    return same


def faults(folder: Path) -> bool:
    chance, kinds, failed = random.Random(0), itertools.cycle(FAULTS), []

    def meddle(handler: object, images: np.ndarray) -> bool:
        with service.lock:
            if chance.random() >= 0.2:
                return False
            failed.append(len(images))
            fault = next(kinds)
        return fault(handler)

    flags = ("--data.count=8", "--model.queries=500", "--model.arguments.timeout=1", "--model.arguments.backoff=0.01")
    with demo_service("oip", binary=True) as service:
        test(service.url, folder / "unbroken", *flags)
        service.meddle = meddle
        test(service.url, folder / "broken", *flags)
    calm, rough = (read_traffic(folder / name)[0] for name in ("unbroken", "broken"))
    print(
        f"Without faults: {calm}\nWith faults: {rough}\nThe server failed {len(failed)} requests of {sum(failed)} rows"
    )
    return same_records(folder) and (rough.rows, rough.resent_rows) == (calm.rows, sum(failed))


def linear(images: np.ndarray) -> np.ndarray:
    return (images.reshape(len(images), -1) - 0.1) @ LINEAR_WEIGHTS


def slow_service(protocol: str, address: Connection) -> None:
    """It has a process of its own, a cheap model and a quick parser, so that its latency is all that limits it."""
    with demo_service(protocol, binary=True) as service, mock.patch("json.loads", orjson.loads):
        service.model, service.latency = linear, LATENCY
        address.send(service.url)
        address.recv()


def latency(folder: Path) -> bool:
    images = demo_images()[:IMAGES]
    labels = linear(images.numpy()).argmax(1)
    for protocol, queries in (("png", 100), ("oip", 4000), ("mlflow", 4000), ("oip", 1000)):
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("fork").Process(target=slow_service, args=(protocol, theirs), daemon=True).start()
        model = load_model(ours.recv(), arguments={"concurrency": AT_ONCE})
        traffic = model.network.connection.traffic
        traffic.requests, began, worked = 0, time.perf_counter(), time.process_time()
        run_attack(model, images, labels, queries=queries)
        seconds, worked = time.perf_counter() - began, time.process_time() - worked
        ours.send("stop")
        print(
            f"{protocol:7} {queries} queries: {traffic.requests} requests in {seconds:.1f} s ({worked:.1f} s of CPU), "
            f"{seconds / (traffic.requests * LATENCY / AT_ONCE):.2f} times requests × latency / {AT_ONCE}"
        )
    return True


def kills(folder: Path) -> bool:
    """Each start is forked from a process that has done the imports, which would take most of the time."""
    processes, chance = multiprocessing.get_context("forkserver"), random.Random(0)
    processes.set_forkserver_preload(["__main__", "robusteval.cli.lightning", "robusteval.callbacks"])
    flags = ("--data.count=16", "--data.batch_size=4", "--model.queries=1000")
    with demo_service("oip", binary=True) as service:
        test(service.url, folder / "unbroken", *flags)
        unbroken, lives, service.latency = service.seen, [], 0.02
        for _ in range(KILLS):
            service.seen, patience = [], chance.randint(1, int(1.4 * len(unbroken) / KILLS))
            (client := processes.Process(target=test, args=(service.url, folder / "broken", *flags))).start()
            while client.is_alive() and len(service.seen) < patience:
                time.sleep(0.005)
            time.sleep(chance.uniform(0, 3 * service.latency))
            if not client.is_alive():
                sys.exit(f"The run ended by itself after {len(lives)} kills.")
            client.kill()
            client.join()
            time.sleep(0.1)  # What was sent still arrives.
            lives.append(service.seen)
        service.seen, service.latency = [], 0
        test(service.url, folder / "broken", *flags)
        lost = _report_repeats(unbroken, [*lives, service.seen])
    return same_records(folder) and max(lost) <= DEFAULT_AT_ONCE


def _report_repeats(unbroken: list[Seen], lives: list[list[Seen]]) -> list[int]:
    """For each kill, the requests that held a candidate which was asked about again."""
    originals = {image.numpy().tobytes() for image in demo_images()}

    def counted(requests: list[Seen]) -> Counter[bytes]:
        return Counter(image.tobytes() for request in requests for image in request.images)

    needed, later, lost = counted(unbroken), counted(lives[-1]), []
    once = {row for row, count in needed.items() if count == 1} - originals
    for life in reversed(lives[:-1]):
        lost.append(sum(any(row in once and row in later for row in counted([request])) for request in life))
        later += counted(life)
    again = later - needed
    clean = sum(count for row, count in again.items() if row in originals)
    print(f"The unbroken run: {needed.total():,} rows in {len(unbroken):,} requests")
    print(f"{len(lost)} kills lost {sum(lost)} requests, at most {max(lost)} each")
    print(f"Asked again: {again.total() - clean:,} other rows, and {clean} originals to check the model by")
    return lost


def main() -> int:
    parts = {part.__name__: part for part in (faults, latency, kills)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as folder:
        return int(not parts[parser.parse_args().part](Path(folder)))


if __name__ == "__main__":
    sys.exit(main())
