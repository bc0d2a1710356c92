"""Prepare `data/` for the benchmarks from the public sources, or say which file to get and from where.

What is there already is only checked. Sources are kept in `data/downloads/`, where they can also be put by hand.
Everything is compared with committed digests before it gets its name, so a changed source cannot change a case.
"""

from __future__ import annotations

import argparse
import functools
import gzip
import hashlib
import io
import json
import shutil
import sys
import tarfile
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

import numpy as np
import safetensors.numpy
import torch

from robusteval.core.pixels import image_digest
from robusteval.models.weights import read_checkpoint, saved_tensors
from robusteval.runs.files import write_atomically

CASES = Path(__file__).parent.parent / "benchmarks" / "cases"
GITHUB = "https://raw.githubusercontent.com"
MNIST = "https://ossci-datasets.s3.amazonaws.com/mnist"
CIFAR10 = "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz"
RESNET20 = f"{GITHUB}/akamaster/pytorch_resnet_cifar10/66514ca38d5679354766dee91e912d8766bdd227/pretrained_models"
DEFENDED = f"{GITHUB}/Verified-Intelligence/alpha-beta-CROWN/7745bd1e6e10ea482c021e5d65b0a56daf0be4a6/complete_verifier"
PHOTOS = f"{GITHUB}/EliSchwartz/imagenet-sample-images/HEAD"
DEFENDED_IMAGES = 200


@dataclass(frozen=True)
class Source:
    name: str
    """Its path under `downloads/`."""
    url: str
    by_hand: bool = False
    """The address is that of a page, not of the file."""


@dataclass(frozen=True)
class Part:
    case: str
    target: str
    sources: Sequence[Source]
    convert: Callable[..., bytes]
    """From the sources' paths to the target's content."""


def parts(photos: Sequence[str], cifar10_order: Sequence[str]) -> Iterator[Part]:
    for split in ("train", "t10k"):
        for name in (f"{split}-images-idx3-ubyte", f"{split}-labels-idx1-ubyte"):
            yield Part("mnist", f"MNIST/raw/{name}", [at(MNIST, f"{name}.gz")], unzipped)
    attackbox = Source("mnist_gpu.pt", "https://github.com/cmhcbb/attackbox", by_hand=True)
    yield Part("mnist", "weights/mnist_cw.safetensors", [attackbox], weights)
    archive = [at(*CIFAR10.rsplit("/", 1))]
    yield Part("cifar10", "cifar10/test.npz", archive, functools.partial(cifar10, "test_batch", cifar10_order))
    yield Part("cifar10", "cifar10/train.npz", archive, functools.partial(cifar10, "data_batch", ()))
    yield Part("cifar10", "weights/cifar10_resnet20.safetensors", [at(RESNET20, "resnet20-12fca82f.th")], weights)
    for ours, theirs in (("mnist", "mnist"), ("cifar10", "cifar")):
        network = at(f"{DEFENDED}/models/sdp", f"{theirs}_cnn_a_adv.model")
        arrays = [at(f"{DEFENDED}/datasets/sdp", f"{theirs}/{name}_sdp.npy") for name in "Xy"]
        yield Part("defended", f"defended/{ours}_cnn_a_adv.safetensors", [network], weights)
        yield Part("defended", f"defended/{ours}_images.npz", arrays, defended_images)
    for target in photos:
        yield Part("imagenet", target, [at(PHOTOS, "_".join(target.split("/")[1:]))], Path.read_bytes)


def at(folder: str, name: str) -> Source:
    return Source(name, f"{folder}/{urllib.parse.quote(name)}")


def unzipped(path: Path) -> bytes:
    return gzip.decompress(path.read_bytes())


def weights(path: Path) -> bytes:
    tensors = saved_tensors(read_checkpoint(path))
    kept = {key.removeprefix("module."): value for key, value in tensors.items() if "num_batches_tracked" not in key}
    return safetensors.numpy.save({key: value.detach().contiguous().numpy() for key, value in kept.items()})


def cifar10(batch: str, order: Sequence[str], path: Path) -> bytes:
    """The images that `order` names by digest come first, and the others follow as published."""
    with tarfile.open(path) as archive:
        batches = {entry.name: archive.extractfile(entry).read() for entry in archive if batch in entry.name}
    if not batches:
        raise ValueError(f"it holds no {batch}")
    records = np.frombuffer(b"".join(batches[name] for name in sorted(batches)), np.uint8).reshape(-1, 1 + 3 * 32 * 32)
    images, labels = records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0]
    places = {digest: place for place, digest in enumerate(digests_of(images))} if order else {}
    if missing := [digest for digest in order if digest not in places]:
        raise ValueError(f"it lacks {len(missing)} of the case's images, such as {missing[0]}")
    first = [places[digest] for digest in order]
    rows = first + sorted(set(range(len(images))) - set(first))
    return npz(images[rows], labels[rows])


def digests_of(images: np.ndarray) -> list[str]:
    """As in a run's records.csv."""
    return [image_digest(torch.tensor(image).permute(2, 0, 1)) for image in images]


def defended_images(images: Path, labels: Path) -> bytes:
    levels = (np.load(images)[:DEFENDED_IMAGES] * 255).round().astype(np.uint8)
    return npz(levels, np.load(labels)[:DEFENDED_IMAGES].astype(np.int64))


def npz(images: np.ndarray, labels: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, images=images, labels=labels)
    return buffer.getvalue()


def content_digest(target: str, content: bytes, rows: int | None = None) -> str:
    """Of the values, since archives of equal arrays need not be equal files. `rows` takes only the first images."""
    if target.endswith((".npz", ".safetensors")):
        arrays = np.load(io.BytesIO(content)) if target.endswith(".npz") else safetensors.numpy.load(content)
        content = b"".join(key.encode() + arrays[key][:rows].tobytes() for key in sorted(arrays))
    return hashlib.sha256(content).hexdigest()[:16]


def download(url: str, path: Path) -> None:
    partial = path.with_name(f"{path.name}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with urllib.request.urlopen(url, timeout=30) as answer, partial.open("wb") as file:
            shutil.copyfileobj(answer, file)
        if partial.stat().st_size < int(answer.headers.get("Content-Length", 0)):
            raise OSError("the download broke off")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Preparer:
    def __init__(self, data: Path, digests: Mapping[str, str], named_rows: Mapping[str, int], offline: bool) -> None:
        self._data, self._digests, self._named_rows, self._offline = data, digests, named_rows, offline
        self._dead_hosts: dict[str, str] = {}

    def faults(self, part: Part) -> list[str]:
        """Make the part if it is missing. What the user has to do, if that fails."""
        target, paths = self._data / part.target, [self._data / "downloads" / source.name for source in part.sources]
        if target.is_file():
            cause = self._mismatch(part, target.read_bytes)
            return [f"{target} is not the benchmarks' file: {cause}. Remove it, and run this again."] * bool(cause)
        if lacking := list(filter(None, map(self._fetch, part.sources, paths))):
            return lacking
        content = functools.cache(lambda: part.convert(*paths))
        if cause := self._mismatch(part, content):
            return [f"{paths[0]} does not give {part.target}: {cause}. Get it again from {part.sources[0].url}"]
        write_atomically(target, content())
        print(f"Made {target}", flush=True)
        return []

    def _mismatch(self, part: Part, content: Callable[[], bytes]) -> str | None:
        try:
            found = content_digest(part.target, content(), self._named_rows.get(part.target))
        except Exception as error:  # Each format has kinds of its own.
            return str(error).rstrip(".") or type(error).__name__
        expected = self._digests.get(part.target, found)
        return None if found == expected else f"the digest is {found}, not {expected}"

    def _fetch(self, source: Source, path: Path) -> str | None:
        if path.is_file():
            return None
        host = urllib.parse.urlsplit(source.url).netloc
        cause = self._dead_hosts.get(host)
        if not (self._offline or source.by_hand or cause):
            try:
                print(f"Downloading {source.url}", flush=True)
                download(source.url, path)
                return None
            except (OSError, HTTPException) as error:
                cause = str(error)
                if not isinstance(error, urllib.error.HTTPError):  # A hundred photographs need not each time out.
                    self._dead_hosts[host] = cause
        what = f"{source.name} from {source.url}" if source.by_hand else source.url
        return f"Get {what} and save it as {path}" + (f" ({cause})" if cause else "")


def main(arguments: Sequence[str] | None = None, cases: Path = CASES) -> int:
    digests = json.loads((cases / "file-digests.json").read_text(encoding="utf-8"))
    order = (cases / "cifar10-digests.txt").read_text(encoding="utf-8").split()
    every = list(parts([target for target in digests if target.startswith("imagenet/")], order))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder to fill")
    parser.add_argument("--case", action="append", choices=sorted({part.case for part in every}), help="by default all")
    parser.add_argument("--offline", action="store_true", help="download nothing, and only say what to get")
    options = parser.parse_args(arguments)
    preparer = Preparer(options.data, digests, {"cifar10/test.npz": len(order)}, options.offline)
    chosen = [part for part in every if not options.case or part.case in options.case]
    faults = [preparer.faults(part) for part in chosen]
    for fault in dict.fromkeys(fault for own in faults for fault in own):
        print(fault, file=sys.stderr)
    print(f"{faults.count([])} of {len(chosen)} files are ready in {options.data}.")
    return int(any(faults))


if __name__ == "__main__":
    sys.exit(main())
