"""CPU time and peak memory of `load_images` at a usual size, at ten times that and at the limit. Linux only."""

from __future__ import annotations

import argparse
import contextlib
import io
import multiprocessing
import os
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from PIL import Image

from robusteval import InputError, load_images, load_model
from robusteval.data.labels.table_rows import MAX_TABLE_BYTES

CLASSES = ["cat", "dog", "bird"]
MODEL = load_model(lambda images: images.mean((2, 3)), classes=CLASSES, input_shape=[3, 8, 8])
LINKS_PER_FILE = 50_000


def make_pictures(folder: Path, count: int, content: bytes | None = None) -> None:
    """Hard links, which fill no disk."""
    picture = io.BytesIO()
    Image.new("RGB", (8, 8)).save(picture, "PNG")
    folder.mkdir()
    for index in range(count):
        path = folder / f"{index:06d}.png"
        if index % LINKS_PER_FILE:
            os.link(folder / f"{index - index % LINKS_PER_FILE:06d}.png", path)
        else:
            path.write_bytes(picture.getvalue() if content is None else content)


def make_table(folder: Path, rows: int, pictures: int, padding: int = 0) -> None:
    make_pictures(folder, pictures)
    with (folder / "labels.csv").open("w") as file:
        file.write("id,breed,note\n")
        file.writelines(f"{row % pictures:06d},{CLASSES[row % pictures % 3]},{'x' * padding}\n" for row in range(rows))


def resident_megabytes(key: str) -> float:
    return int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(folder: Path, is_readable: bool) -> tuple[float, float, float]:
    """Seconds, the memory that loading adds, and the peak of the whole process."""
    before, began = resident_megabytes("VmRSS"), time.process_time()
    with contextlib.nullcontext() if is_readable else contextlib.suppress(InputError):
        images = load_images(folder, MODEL)
        assert images.labels == [index % 3 for index in range(len(images))]
    return time.process_time() - began, resident_megabytes("VmHWM") - before, resident_megabytes("VmHWM")


def cost(make: Callable[[Path, int], None], size: int, is_readable: bool = True) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch, "set"), size)
        with multiprocessing.get_context("fork").Pool(1) as pool:  # A process of its own, for a peak of its own.
            return pool.apply(measure, (Path(scratch, "set"), is_readable))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--row-bytes", type=int, default=64, help="of the table at the limit; at least 13")
    row_bytes = parser.parse_args().row_bytes
    cases = [
        ("rows", 50_000, lambda folder, size: make_table(folder, size, 1000), True),
        ("pictures, each with a row", 20_000, lambda folder, size: make_table(folder, size, size), True),
        ("unreadable pictures", 2000, lambda folder, size: make_pictures(folder, size, b"no picture"), False),
    ]
    for what, size, make, is_readable in cases:
        few, many = (cost(make, count, is_readable) for count in (size, 10 * size))
        print(
            f"{size:,} {what}: {few[0]:.2f} s, {few[1]:.0f} MB more. {10 * size:,}: {many[0]:.2f} s "
            f"({many[0] / few[0]:.1f} times), {many[1]:.0f} MB more",
            flush=True,
        )
    rows = int((MAX_TABLE_BYTES - 100) / (row_bytes - 2 / 3))  # Two of the three names are a letter shorter.
    seconds, _, peak = cost(lambda folder, size: make_table(folder, size - 1000, 3000, row_bytes - 13), rows)
    print(f"A table of {MAX_TABLE_BYTES // 2**20} MB ({rows:,} rows): {seconds:.0f} s, {peak:.0f} MB resident in all")


if __name__ == "__main__":
    main()
