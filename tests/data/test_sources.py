import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from robusteval import InputError, RobustevalWarning, load_images, load_model
from robusteval.core.textfiles import read_yaml
from robusteval.data import pictures, select_images, sources

from ..toys import Mean, dark_and_light

GREY = np.random.default_rng(0).integers(256, size=(6, 8), dtype=np.uint8)
PETS = load_model(Mean(), classes=["Golden Retriever", "tabby, tabby cat"], input_shape=[3, 6, 8])


def save(name, picture=None, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    (picture or Image.fromarray(GREY)).save(name, **options)


def turned():
    exif = Image.Exif()
    exif[0x0112] = 6
    return Image.fromarray(np.rot90(GREY)), {"exif": exif}


@pytest.mark.parametrize(
    ("name", "picture", "options"),
    [
        ("grey.PNG", Image.fromarray(GREY), {}),
        ("café au lait.bmp", Image.fromarray(GREY).convert("RGB"), {}),
        ("palette.png", Image.fromarray(GREY).convert("P"), {}),
        ("alpha.png", Image.fromarray(GREY).convert("RGBA"), {}),
        ("cmyk.tiff", Image.fromarray(GREY).convert("CMYK"), {}),
        ("deep.png", Image.fromarray(GREY.astype(np.uint16) * 257), {}),
        ("turned.png", *turned()),
    ],
)
def test_every_kind_of_picture_gives_the_clean_result(name, picture, options):
    save(f"set/{name}", picture, **options)
    Path("set/._stray.png").write_text("not a picture")
    Path("set/Thumbs.db").write_text("nor this")
    images = load_images("set", PETS)
    assert len(images) == 1
    assert torch.equal(images[0]["image"], torch.from_numpy(GREY).expand(3, 6, 8) / 255)


def test_resizing_is_torchvisions():
    from torchvision import transforms

    picture = Image.fromarray(np.random.default_rng(0).integers(256, size=(50, 75, 3), dtype=np.uint8))
    save("set/a.png", picture)
    image = load_images("set", load_model(Mean(), input_shape=[3, 28, 28], resize=32))[0]["image"]
    assert torch.equal(
        image, transforms.Compose([transforms.Resize(32), transforms.CenterCrop(28), transforms.ToTensor()])(picture)
    )


def test_folders_are_matched_to_the_models_classes():
    for folder in ("Tabby_Cat", "golden-retriever", "1"):
        save(f"pets/{folder}/a.png")
    for folder in ("n01440764", "n03888257", "goldfish"):
        save(f"subset/{folder}/a.png")
    assert load_images("pets", PETS).labels == [1, 1, 0]
    assert load_images("subset", load_model(Mean(), classes="imagenet")).labels == [1, 0, 701]
    with pytest.raises(InputError, match="has no class names"):
        load_images("pets", Mean())
    with pytest.raises(InputError, match="'goldfish' is none of the model's classes"):
        load_images("subset", PETS)


@pytest.mark.parametrize(
    "content",
    [
        "file,label\né.png,tabby\nb.png,0\n".encode("utf-8-sig"),
        "file\tlabel\r\né.png\ttabby\r\nb.png\t0\r\n".encode("utf-16"),
        "My pets;\n;\nLABEL;File Name\nTABBY;É.PNG\n\n0,0; b \n".encode(),
        "e\u0301.png,tabby\n./b.png,0".encode(),
    ],
)
def test_csv_as_people_save_it(content):
    save("set/é.png")
    save("set/b.png")
    Path("labels.csv").write_bytes(content)
    images = load_images("set", PETS, labels="labels.csv")
    assert dict(zip(images.names, images.labels, strict=True)) == {"é.png": 1, "b.png": 0}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("file,label\né.png,1".encode("cp1252"), "line 2.*no picture.*UTF-8"),
        (b"file,label\nc.png,1", "line 2: 'c.png' is no picture"),
        (b"file,label\nb.png,", "line 2.*missing"),
        (b"file,label\nb.png,1\nb.png,0", "line 3.*another label"),
        (b"file,label\nb.png,7", "past the model's last class"),
        (b"what,ever\n1,2", "no header"),
    ],
)
def test_a_bad_csv_is_named(content, message):
    save("set/b.png")
    Path("labels.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"labels.csv.*{message}"):
        load_images("set", PETS, labels="labels.csv")


@pytest.mark.parametrize("also_empty", [False, True])
def test_unreadable_pictures_are_listed_first(also_empty):
    for name in ("a", "cut", "cut too"):
        save(f"set/{name}.png")
    for name in ("cut", "cut too"):
        Path(f"set/{name}.png").write_bytes(Path("set/a.png").read_bytes()[:70])
    if also_empty:
        Path("set/empty.jpg").touch()
    with pytest.raises(InputError, match=rf"(?s){2 + also_empty} picture.*cut too.png.*cut.png"):
        select_images(load_images("set", PETS), PETS)


def test_listing_unreadable_pictures_compares_no_fault_with_another(monkeypatch):
    """Such comparisons once made the time grow with the square of their number."""
    comparisons = []

    class Fault(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            comparisons.append(other)
            return str.__eq__(self, other)

    monkeypatch.setattr(InputError, "__str__", lambda error: Fault(error.args[0]))
    Path("set").mkdir()
    for index in range(50):
        Path(f"set/{index}.png").touch()
    with pytest.raises(InputError, match=r"(?s)50 picture.*and 30 more"):
        load_images("set", PETS)
    assert len(comparisons) <= 50


def test_mixed_sizes_need_an_input_shape():
    save("set/a.png")
    save("set/b.png", Image.new("L", (30, 20)))
    assert load_images("set", PETS)[1]["image"].shape == (3, 6, 8)
    with pytest.raises(InputError, match="input_shape"):
        load_images("set")


def test_limits(monkeypatch):
    save("set/a.png")
    np.savez_compressed("zeros.npz", images=np.zeros((9, 9, 9), np.uint8))
    monkeypatch.setattr(pictures, "MAX_PIXELS", 47)
    monkeypatch.setattr(sources, "MAX_UNPACKED_BYTES", 100)
    for source in ("set", "zeros.npz"):
        with pytest.raises(InputError, match="limit"):
            load_images(source)


@pytest.mark.parametrize("layout", [(4, 5, 6), (4, 5, 6, 3), (4, 3, 5, 6)])
def test_npz_layouts(layout):
    np.savez("set.npz", x=np.zeros(layout, np.uint8), y=np.arange(4)[:, None])
    images = load_images("set.npz")
    assert images[3]["image"].shape == (3 if len(layout) == 4 else 1, 5, 6)
    assert images[3]["label"] == 3


def test_npz_holds_no_pickles():
    np.savez("set.npz", images=np.array([{}], object))
    with pytest.raises(InputError, match="plain arrays"):
        load_images("set.npz")


def test_torchvision_from_a_root_that_holds_it():
    raw = Path("root/MNIST/raw")
    raw.mkdir(parents=True)
    for split in ("train", "t10k"):
        (raw / f"{split}-images-idx3-ubyte").write_bytes(struct.pack(">4i", 2051, 1, 6, 8) + GREY.tobytes())
        (raw / f"{split}-labels-idx1-ubyte").write_bytes(struct.pack(">2iB", 2049, 1, 7))
    item = load_images("mnist", root="root")[0]
    assert item["label"] == 7
    assert torch.equal(item["image"][0], torch.from_numpy(GREY) / 255)


def test_the_papers_protocol():
    images, labels = dark_and_light(80)
    labels[[1, 2]] = 1 - labels[[1, 2]]
    np.savez("set.npz", images=images.numpy(), labels=labels.numpy())
    source = load_images("set.npz")
    assert select_images(source, Mean(), 3, only_correct=True).indices == [0, 3, 4]
    assert select_images(source, Mean(), 3, offset=1).indices == [1, 2, 3]
    first, again, other = (select_images(source, Mean(), 5, sample=True, seed=seed).indices for seed in (0, 0, 1))
    assert first == again != other
    with pytest.warns(RobustevalWarning, match="near chance"):
        select_images(source, lambda rows: Mean()(rows + 1), 3, only_correct=True)


def test_yaml_as_people_save_it():
    Path("a.yaml").write_bytes("quantize: off\r\n\r\nstep: 1e-3\r\nsample: TRUE\r\n".encode("utf-16"))
    assert read_yaml(Path("a.yaml")) == {"quantize": "off", "step": 0.001, "sample": True}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 50 + "]" * 50, "limit"),
        ("a: &a0 [1, 1]\n" + "".join(f"k{n}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(30)), "limit"),
        ("a: &a [*a]", "limit"),
        ("#" * (2**20 + 1), "limit"),
        ("a: 1\na: 2", "line 2.*twice"),
        ("a: !!python/name:os.system", "not valid YAML"),
        ("", "empty"),
    ],
    ids=range(7),
)
def test_bad_yaml_is_named(text, message):
    Path("a.yaml").write_text(text)
    with pytest.raises(InputError, match=f"a.yaml.*{message}"):
        read_yaml(Path("a.yaml"))
