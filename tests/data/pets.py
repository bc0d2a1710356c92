"""Six small pictures with known labels, for a model of cats, dogs and birds."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from robusteval import load_images, load_model

from ..toys import Bands

CLASSES = ["cat", "dog", "bird"]
MODEL = load_model(Bands(), classes=CLASSES, input_shape=[3, 4, 4])
LABELS = [1, 0, 2, 2, 0, 1]
STEMS = ["a", "b", "c", "d é", "e", "f"]
PIXELS = np.random.default_rng(0).integers(256, size=(6, 4, 4, 3), dtype=np.uint8)


def encoded(pixels=PIXELS[0], kind="PNG", **options):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, kind, **options)
    return buffer.getvalue()


def write(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


def rows(pattern, labels=LABELS):
    """The pattern for each picture. `other` is a wrong class, and `at` counts the rows."""
    return [
        pattern.format(
            stem=stem,
            file=f"{stem}.png",
            name=CLASSES[label],
            number=label,
            other=(label + 1) % 3,
            other_name=CLASSES[(label + 1) % 3],
            one_hot=",".join(f"{float(label == at)}" for at in (2, 0, 1)),
            at=at,
            cwd=Path.cwd(),
        )
        for at, (stem, label) in enumerate(zip(STEMS, labels, strict=True))
    ]


def pictures(pattern="set/{file}"):
    for name, pixels in zip(rows(pattern), PIXELS, strict=True):
        write(name, encoded(pixels))


def table(name, header, pattern, encoding="utf-8"):
    write(name, "\n".join([header] * bool(header) + rows(pattern)).encode(encoding))


def labels_of(source="set", model=MODEL, **options):
    """In the order of LABELS, whatever the pictures are called; they are told by their pixels."""
    images = load_images(source, model, **options)
    by_pixels = {images.read(at).permute(1, 2, 0).numpy().tobytes(): at for at in range(len(images))}
    assert len(images) == len(PIXELS)
    return images.labels and [images.labels[by_pixels[pixels.tobytes()]] for pixels in PIXELS]
