import io
import struct
import sys
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from robusteval import ImageData, InputError, RobustevalWarning, RobustnessModule, load_images, load_model

from ..toys import Bands, quiet_trainer
from .pets import CLASSES, LABELS, MODEL, PIXELS, encoded, labels_of, rows, write

WRONG = [(label + 1) % 3 for label in LABELS]
GREY = np.array([[10, 20, 30], [40, 50, 60]], np.uint8)


@pytest.mark.parametrize(
    "arrays",
    [
        {"images": PIXELS, "label": LABELS},
        {"pics": PIXELS.astype(np.int64), "kind": [CLASSES[label] for label in LABELS], "index": WRONG},
        {"X_train": PIXELS[:2], "y_train": [0, 0], "X_test": PIXELS, "y_test": np.eye(3)[LABELS]},
        {"images": PIXELS, "targets": WRONG, "true_labels": LABELS, "classes": CLASSES},
        {"x": PIXELS, "y": LABELS, "targets": WRONG, "adversarial": PIXELS[::-1]},
        {"images": PIXELS, "classes": LABELS},
        {"images": PIXELS, "t": np.eye(3)[LABELS], "boxes": np.ones((6, 4))},
        {"images": PIXELS, "labels": WRONG, "class_names": ["bird", "cat", "dog"]},
        {"images": PIXELS, "labels": rows("{name}"), "class_names": ["bird", "cat", "dog"]},
        {"arr_0": PIXELS, "arr_1": LABELS, "arr_2": WRONG},
    ],
)
def test_arrays_are_told_by_their_shapes(arrays):
    np.savez("set.npz", **arrays)
    assert labels_of("set.npz") == LABELS


def test_an_array_that_may_be_the_labels_is_warned_of():
    np.savez("set.npz", images=PIXELS, kind=[7] * 6)
    with pytest.warns(RobustevalWarning, match="holds kind.*`label_column`"):
        assert labels_of("set.npz") is None


def test_medmnist():
    splits = {"train": WRONG, "val": LABELS[::-1], "test": LABELS}
    arrays = {f"{split}_labels": np.array(labels, np.uint8)[:, None] for split, labels in splits.items()}
    np.savez("set.npz", **arrays, **{f"{split}_images": PIXELS for split in splits})
    assert labels_of("set.npz") == LABELS
    assert labels_of("set.npz", train=True) == WRONG
    assert labels_of("set.npz", split="val") == LABELS[::-1]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"clean": PIXELS, "noisy": PIXELS}, "clean or noisy.*`image_column`"),
        ({"images": PIXELS, "a": LABELS, "b": WRONG}, "'a'.*'b'.*`label_column`"),
        ({"images": PIXELS, "labels": np.ones((6, 3))}, "Multi-label"),
        ({"images": PIXELS, "label": LABELS[:5]}, "for 6 images"),
        ({"images": PIXELS[:0]}, "no images"),
    ],
)
def test_doubtful_arrays_are_refused(arrays, message):
    np.savez("set.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load_images("set.npz", MODEL)


@pytest.mark.parametrize("shape", [[3, 6, 6], [1, 3, 2]])
def test_arrays_are_sized_as_pictures_are(shape):
    model = load_model(Bands(), input_shape=shape)
    write("set/a.png", encoded())
    picture = load_images("set", model)[0]["image"]
    for images, slack in ((PIXELS, 0), (PIXELS / 255, 0), (PIXELS / 255.1, 2 / 255)):
        np.savez("set.npz", images=images)
        assert (load_images("set.npz", model)[0]["image"] - picture).abs().max() <= slack


def test_a_named_data_set_follows_the_models_order():
    write("root/cifar10/test.npz", b"")
    np.savez("root/cifar10/test.npz", images=PIXELS, labels=LABELS)
    classes = load_images("cifar10", root="root").class_names
    assert labels_of("cifar10", load_model(Bands(), classes=classes[::-1]), root="root") == [9 - n for n in LABELS]
    renamed = ["plane", *classes[1:]]
    assert "not the model's" not in load_images("cifar10", load_model(Bands(), classes=renamed), root="root").note
    with pytest.warns(RobustevalWarning, match="numbers are taken as they are"):
        load_images("cifar10", load_model(Bands(), classes=renamed[::-1]), root="root")


@pytest.fixture
def dataset(monkeypatch, tmp_path):
    """Its own numbering is alphabetical, and so is not the model's."""
    datasets = pytest.importorskip("datasets")
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    features = datasets.Features({"img": datasets.Image(), "label": datasets.ClassLabel(names=sorted(CLASSES))})
    columns = {"img": list(map(Image.fromarray, PIXELS)), "label": [sorted(CLASSES).index(CLASSES[n]) for n in LABELS]}
    return datasets.Dataset.from_dict(columns, features)


def test_hugging_face_data_sets(dataset):
    import datasets

    hidden = dataset.remove_columns("label").add_column("label", [-1] * 6).cast(dataset.features)
    dataset.to_parquet("one [1].parquet")
    dataset.select([0]).to_parquet("repo/data/train-00000-of-00001.parquet")
    hidden.to_parquet("repo/data/test-00000-of-00001.parquet")
    for shard in (0, 1):
        dataset.shard(2, shard).to_parquet(f"repo/data/validation-0000{shard}-of-00002.parquet")
    datasets.DatasetDict(train=dataset.select([0]), test=dataset).save_to_disk("saved")
    shuffled = dataset.shuffle(seed=0).with_transform(lambda batch: 1 / 0)
    for source in (shuffled, "one [1].parquet", "repo", "hf:repo", "saved"):
        assert labels_of(source) == LABELS
    assert len(load_images("repo", MODEL, train=True)) == 1
    assert labels_of("repo", split="test") is None
    own = load_images(dataset)
    assert [own.class_names[label] for label in own.labels] == [CLASSES[label] for label in LABELS]
    with pytest.raises(InputError, match="'bird' is none of the model's classes"):
        load_images(dataset, load_model(Bands(), classes=["cat", "dog", "fish"]))
    with pytest.raises(InputError, match="none of the model's classes"):
        load_images(dataset, load_model(Bands(), classes=["cats", "dogs", "birds"]))
    listed = dataset.remove_columns("label").add_column("labels", [[label] for label in LABELS])
    assert labels_of(listed) == LABELS
    with pytest.raises(InputError, match="Multi-label"):
        load_images(dataset.remove_columns("label").add_column("labels", [[0, 1]] * 6), MODEL)
    with pytest.raises(InputError, match="streaming"):
        load_images(dataset.to_iterable_dataset())
    module = RobustnessModule(MODEL, queries=10)
    quiet_trainer().test(module, datamodule=ImageData(dataset, count=2), verbose=False)
    assert [record.label for record in module.records.values()] == LABELS[:2]


def test_heic():
    pillow_heif = pytest.importorskip("pillow_heif")
    buffer, pixels = io.BytesIO(), np.full((16, 24, 3), (200, 100, 30), np.uint8)
    pillow_heif.from_pillow(Image.fromarray(pixels)).save(buffer, quality=-1)
    for name in ("a.HEIC", "b.heif", "c.jpg"):
        write(f"set/{name}", buffer.getvalue())
    images = load_images("set")
    assert len(images) == 3
    assert all(np.abs(images.read(at).permute(1, 2, 0).int().numpy() - pixels).max() <= 2 for at in range(3))


@pytest.mark.parametrize(
    ("module", "extra", "name"), [("pillow_heif", "heic", "a.heic"), ("datasets", "datasets", "a.parquet")]
)
def test_a_missing_extra_is_named(monkeypatch, module, extra, name):
    monkeypatch.setitem(sys.modules, module, None)
    write(f"set/{name}", b"\0\0\0\x18ftypheic" + bytes(40))
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        load_images("set")


def tiff(data, size=(3, 2), bits=8, photometric=1, more=()):
    """One uncompressed grey strip."""
    tags = {256: size[0], 257: size[1], 258: bits, 259: 1, 262: photometric, 273: 8, 278: size[1], 279: len(data)}
    entries = [struct.pack("<HHII", tag, 3, 1, value) for tag, value in sorted((tags | dict(more)).items())]
    return (
        b"II*\0"
        + struct.pack("<I", 8 + len(data))
        + data
        + struct.pack("<H", len(entries))
        + b"".join(entries)
        + bytes(4)
    )


@pytest.mark.parametrize(
    ("content", "right"),
    [
        (tiff(bytes([0xFF, 0xF8, 0x00, 0, 0, 0]), (4, 1), 12), [[255, 128, 0, 0]]),
        (tiff((GREY.astype("<u2") * 257).tobytes(), bits=16, photometric=0), 255 - GREY),
        (tiff(GREY.tobytes(), more={274: 6}), [[40, 10], [50, 20], [60, 30]]),
        (tiff((GREY.astype("<u2") * 257).tobytes(), bits=16, more={274: 6}), [[40, 10], [50, 20], [60, 30]]),
    ],
    ids=["12 bits", "white is 0", "turned", "turned, 16 bits"],
)
def test_tiff(content, right):
    write("set/a.tif", content)
    assert torch.equal(load_images("set").read(0)[0], torch.tensor(right, dtype=torch.uint8))


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (np.zeros((3, 2, 5), "u2"), {"photometric": "rgb", "planarconfig": "separate"}),
        (np.zeros((2, 5), "f4"), {"byteorder": ">", "compression": "zlib"}),
    ],
)
def test_a_tiff_that_pillow_would_misread_is_refused(values, options):
    write("set/a.tif", b"")
    pytest.importorskip("tifffile").imwrite("set/a.tif", values, **options)
    with pytest.raises(InputError, match="save it as PNG"):
        load_images("set")


def test_ignored_colour_profiles_are_said():
    from PIL import ImageCms

    usual = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    write("set/a.png", encoded(icc_profile=usual))
    assert load_images("set").note == ""
    write("set/b.png", encoded(icc_profile=usual.replace("sRGB".encode("utf-16-be"), "Wide".encode("utf-16-be"))))
    assert "1 of the pictures" in load_images("set").note


def test_splits_keep_their_own_names_and_only_the_wanted_one_is_prepared(dataset):
    dataset.to_parquet("repo/data/clean-00000-of-00001.parquet")
    for shard in (0, 1):
        dataset.select([shard]).to_parquet(f"repo/data/fog-0000{shard}-of-00002.parquet")
    assert tuple(load_images("repo", MODEL, split=split).labels for split in ("clean", "fog")) == (LABELS, LABELS[:2])
    with pytest.raises(InputError, match="clean and fog"):
        load_images("repo")
    write("repo/data/rain-00000-of-00001.parquet", b"It cannot be prepared.")
    assert load_images("hf:repo", MODEL, split="fog").labels == LABELS[:2]


TWELVE_BITS = np.arange(4096, dtype=np.uint16).reshape(64, 64)


def colour_png(values):
    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    header = struct.pack(">IIBBBBB", *values.shape[1::-1], 16, 2, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in values))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")


@pytest.mark.parametrize("name", ["grey.png", "grey.tif", "colour.png", "colour.tif"])
def test_fewer_bits_than_the_file_has_are_noticed_and_kept(name):
    values = TWELVE_BITS[..., None] if "grey" in name else np.dstack([TWELVE_BITS, TWELVE_BITS.T, TWELVE_BITS[::-1]])
    write(f"set/{name}", colour_png(values) if name == "colour.png" else b"")
    if name == "colour.tif":
        pytest.importorskip("tifffile").imwrite(f"set/{name}", values, photometric="rgb", compression="zlib")
    elif "grey" in name:
        Image.fromarray(TWELVE_BITS).save(f"set/{name}")
    expected = torch.from_numpy(values.astype(np.float32)).permute(2, 0, 1)
    with pytest.warns(RobustevalWarning, match="`white_level`, such as 4095"):
        assert torch.allclose(load_images("set")[0]["image"] * 65535, expected, atol=0.01)
    images = load_images("set", white_level=4095)
    assert torch.allclose(images[0]["image"] * 4095, expected, atol=0.01) and not images.notes
    with pytest.raises(InputError, match="outside 0 to 1023"):
        load_images("set", white_level=1023)[0]


def test_the_white_level_of_an_array():
    np.savez("deep.npz", images=TWELVE_BITS[None])
    with pytest.raises(InputError, match="white_level"):
        load_images("deep.npz")
    assert torch.equal(load_images("deep.npz", white_level=4095)[0]["image"].flatten(), torch.arange(4096) / 4095)
