"""Damaged bytes give a result or an InputError, and never another error."""

import contextlib
import io
import json
import random
from pathlib import Path

import numpy as np
import pytest

from robusteval import InputError, load_images
from robusteval.cli.configs import read_config
from robusteval.cli.lightning import as_arguments
from robusteval.models.class_names import read_class_names
from robusteval.runs.verify_tables import table_faults

from ..toys import saved_run
from .pets import LABELS, MODEL, PIXELS, encoded, pictures, rows, write

ROUNDS = 60
SPLINTERS = [
    b"\0",
    b'"',
    b"\n",
    b"\r",
    b",",
    b";",
    b" ",
    b"\xff\xfe",
    b"\x81",
    b"{",
    b"[",
    b"]",
    b": ",
    b"-1",
    b"/",
    b"~",
]
SPLINTERS += [b"9" * 5000, b"[" * 3000, b"1e999", b"*a", b"!!int ", b"\\ud800", "²٣".encode(), b"null"]

pytestmark = pytest.mark.filterwarnings("ignore::robusteval.RobustevalWarning")


def damaged(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 6])):
        at = chance.randrange(len(content) + 1)
        end = at + chance.choice([0, 1, 1, 4, 20, len(content)])
        content[at:end] = chance.choice([b"", chance.randbytes(min(end - at, 4)), chance.choice(SPLINTERS)])
    return bytes(content)


def refusals(name, content, read, rounds=ROUNDS):
    content = content.encode() if isinstance(content, str) else content
    write(name, content)
    read()
    chance, count = random.Random(name), rounds
    for _ in range(rounds):
        write(name, damaged(content, chance))
        with contextlib.suppress(InputError):
            read()
            count -= 1
    return count


def archive(save):
    buffer = io.BytesIO()
    save(buffer, test_images=PIXELS[:, :2, :2], test_labels=LABELS, kind=rows("{name}"))
    return buffer.getvalue()


TABLES = {
    "labels.csv": "\n".join(["file,label,fold", *rows("{file},{name},{other}")]),
    "hot.csv": "\n".join(["image,bird,cat,dog", *rows("{stem},{one_hot}")]),
    "val.txt": "\n".join(rows("./{file} {number}")),
    "metadata.jsonl": "\n".join(rows('{{"file_name": "{file}", "label": {number}}}')),
    "labels.json": json.dumps({"labels": list(zip(rows("{file}"), LABELS, strict=True))}),
}
CLASS_FILES = {
    "plain.txt": "class\ncat\ndog\nbird",
    "spaced.txt": "0 cat\n1 dog\n2 bird",
    "table.csv": "id,wnid,name\n0,n02123045,cat\n1,n02099601,dog\n2,n01530575,bird",
    "config.json": '{"id2label": {"0": ["n02123045", "cat"], "1": ["n02099601", "dog"]}}',
    "list.json": '[{"id": 1, "name": "cat"}, {"id": 2, "name": "dog"}]',
}


@pytest.mark.parametrize("name", TABLES)
def test_label_tables(name):
    pictures()
    assert refusals(f"set/{name}", TABLES[name], lambda: load_images("set", MODEL))


@pytest.mark.parametrize("name", CLASS_FILES)
def test_class_files(name):
    assert refusals(name, CLASS_FILES[name], lambda: read_class_names(name))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_arrays(save):
    assert refusals("set.npz", archive(save), lambda: load_images("set.npz", MODEL)[0])


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "BMP"])
def test_pictures(kind):
    assert refusals(f"set/a.{kind}", encoded(kind=kind), lambda: load_images("set", MODEL)[0])


def test_configs():
    text = (
        "model:\n  epsilon: 8/255\n  mean: &a [0.5]\n  std: *a\n  classes: {0: cat}\ndata: {indices: [007], count: 1e3}"
    )
    assert refusals("a.yaml", text, lambda: as_arguments(read_config("a.yaml")), 3 * ROUNDS)


def test_records():
    run = saved_run("run")

    def check():
        if faults := list(table_faults(run)):
            raise InputError(faults[0])

    assert refusals("run/records.csv", Path("run/records.csv").read_bytes(), check, ROUNDS // 2)
