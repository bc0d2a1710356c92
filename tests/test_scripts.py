"""The scripts behind docs/benchmarks.md, on local files only."""

import dataclasses
import gzip
import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from benchmarks import update_docs
from robusteval import load_images
from robusteval.core.pixels import image_digest
from scripts import prepare_data

RECORDS = np.random.default_rng(0).integers(10, size=(6, 3073), dtype=np.uint8)
IMAGES = torch.from_numpy(RECORDS[:, 1:]).view(6, 3, 32, 32)


def prepare(case, order=(), digests=None):
    Path("cifar10-digests.txt").write_text("\n".join(order))
    Path("file-digests.json").write_text(json.dumps(digests or {}))
    return prepare_data.main(["--offline", "--case", case], Path())


def test_the_cifar10_case_is_found_by_its_digests(capsys):
    Path("data/downloads").mkdir(parents=True)
    with tarfile.open("data/downloads/cifar-10-binary.tar.gz", "w:gz") as archive:
        for name, rows in (("data_batch_2", RECORDS[:1]), ("test_batch", RECORDS), ("data_batch_1", RECORDS[1:2])):
            entry = tarfile.TarInfo(f"cifar-10-batches-bin/{name}.bin")
            entry.size = rows.size
            archive.addfile(entry, io.BytesIO(rows.tobytes()))
    assert prepare("cifar10", ["0" * 16]) == 1
    errors = capsys.readouterr().err
    assert "lacks 1 of the case's images" in errors
    assert "pretrained_models/resnet20-12fca82f.th and save it as data" in errors
    state = {"module.fc.bias": torch.ones(2), "module.bn.num_batches_tracked": torch.tensor(3)}
    torch.save({"state_dict": state, "best_prec1": 91.7}, "data/downloads/resnet20-12fca82f.th")
    assert prepare("cifar10", [image_digest(IMAGES[row]) for row in (4, 1)]) == 0
    for train, rows in ((False, [4, 1, 0, 2, 3, 5]), (True, [1, 0])):
        images = load_images("cifar10", train=train)
        assert images.labels == RECORDS[rows, 0].tolist()
        assert torch.equal(torch.stack([images.read(at) for at in range(len(images))]), IMAGES[rows])
    assert list(load_file("data/weights/cifar10_resnet20.safetensors")) == ["fc.bias"]


def test_a_download_is_checked_before_it_gets_its_name():
    source = prepare_data.Source("a.gz", Path("a.gz").absolute().as_uri())
    part = prepare_data.Part("mnist", "a", [source], prepare_data.unzipped)

    def faults(part=part):
        digests = {"a": prepare_data.content_digest("a", b"right")}
        return " ".join(prepare_data.Preparer(Path("data"), digests, {}, offline=False).faults(part))

    assert faults().startswith(f"Get {source.url} and save it as")
    for content, cause in ((b"<html>", "Not a gzipped file"), (gzip.compress(b"wrong"), "the digest is")):
        Path("a.gz").write_bytes(content)
        assert cause in faults()
        assert not Path("data/a").exists()
        Path("data/downloads/a.gz").unlink()
    Path("a.gz").write_bytes(gzip.compress(b"right"))
    assert "Get a.gz from" in faults(dataclasses.replace(part, sources=[dataclasses.replace(source, by_hand=True)]))
    assert (faults(), Path("data/a").read_bytes()) == ("", b"right")
    Path("data/a").write_bytes(b"edited")
    assert "is not the benchmarks' file" in faults()


def test_every_file_of_a_case_has_a_committed_digest():
    digests = json.loads((prepare_data.CASES / "file-digests.json").read_text())
    assert {part.target for part in prepare_data.parts([], [])} - set(digests) == {"cifar10/train.npz"}
    assert len(set((prepare_data.CASES / "cifar10-digests.txt").read_text().split())) == 2000


@pytest.mark.parametrize("has_all", [True, False])
def test_tables_merge_seeds_and_wait_for_all_their_runs(has_all):
    header = (
        "model,attack,queries,epsilon,attacked,median,median_low,median_high,success_rate,success_low,success_high,pp"
    )
    rows = {"a": "1.2,1,1.3,70,60,80,85", "a-seed1": "1.1,0.9,1.25,70,61,81,85.01"}
    for folder in list(rows)[: 1 + has_all]:
        Path(f"runs/{folder}/cifar10-linf").mkdir(parents=True)
        Path(f"runs/{folder}/cifar10-linf/table.csv").write_text(f"{header}\nnet,rays,4000,1,20,{rows[folder]}")
    page, text = Path("page.md"), "Before\n<!-- a/cifar10-linf a-seed1/cifar10-linf -->\nold\n<!-- end -->\nAfter\n"
    page.write_text(text)
    update_docs.update(page, Path("runs"))
    lines = page.read_text(encoding="utf-8").splitlines()
    if has_all:
        cells = "; ".join(cell.strip() for cell in lines[4].strip("|").split("|"))
        assert cells == "CIFAR-10, L∞; rays; 4,000; 20; 2; 1.100–1.200 (0.900 to 1.300); 70 (60 to 81); 85.0"
        assert lines[5:] == ["<!-- end -->", "After"]
    else:
        assert lines == text.splitlines()
