from pathlib import Path

import numpy as np
import pytest
from torchvision.datasets.folder import find_classes

from robusteval import InputError, RobustevalWarning
from robusteval.models.class_names import read_class_names, read_classes

PETS = ["cat", "dog", "bird"]


def read(text):
    Path("c.txt").write_text(text, encoding="utf-8")
    return read_classes("c.txt")


@pytest.mark.parametrize(
    "text",
    [
        "cat\ndog\nbird",
        "class\ncat\ndog\nbird\n",
        "# my pets\nClass Name\r\ncat\r\n\r\ndog\r\nbird",
        '"cat",\n"dog",\n"bird"',
        "id,name\n0,cat\n1,dog\n2,bird",
        "Tiere\n\nNummer;Klasse;\n2;bird;\n0;cat;\n1;dog;\n;;",
        "name,id,group\ncat,0,mammal\ndog,1,mammal\nbird,2,other",
        "name,count\ncat,2\ndog,1\nbird,3",
        "name,description\ncat,purrs\ndog,barks\nbird,sings",
        "index,wnid,name\n0,n02123045,cat\n1,n02099601,dog\n2,n01530575,bird",
        "cat,dog,bird",
        "cat; dog; bird;",
        "cat dog bird",
        "0 cat\n1 dog\n2 bird",
        "id name\n1: dog\n0: cat\n2: bird",
        "1. cat\n2. dog\n3. bird",
        "0 - cat\n1 - dog\n2 - bird",
        "CLASSES = ('cat', 'dog',\n  'bird')",
        "'cat', 'dog', 'bird'",
        "nc: 3\nnames: [cat, dog, bird]",
        "Classes:\n- cat\n- dog\n- bird",
        "dog 1\ncat 0\nbird 2",
        "n02123045 cat\nn02099601 dog\nn01530575 bird",
        "- cat\n- dog\n- bird",
        '["cat", "dog", "bird"]',
        "{0: 'cat',\n 1: 'dog',\n 2: 'bird'}",
        '{"dog": 1, "cat": 0, "bird": 2}',
        '{"architectures": ["Net"], "id2label": {"2": "bird", "0": "cat", "1": "dog"}}',
        '{"0": ["n02123045", "cat"], "1": ["n02099601", "dog"], "2": ["n01530575", "bird"]}',
        '{"categories": [{"id": 2, "name": "dog"}, {"id": 1, "name": "cat"}, {"id": 3, "name": "bird"}]}',
    ],
)
def test_class_files_as_people_write_them(text):
    assert read(text).names == PETS


@pytest.mark.parametrize(
    "names",
    [
        ["tench, Tinca tinca", "goldfish, Carassius auratus"],
        ["20 mph", "30 mph", "stop"],
        ["20 slow", "50 fast"],
        ["1 euro", "2 euro"],
        ["class 0", "class 1"],
        ["007", "1_2", "3"],
        ["2", "0", "1"],
        ["n02123045", "n02099601"],
        ["[unknown]", "cat", "[other]"],
        ["001.Bird", "002.Cat"],
    ],
)
def test_names_that_only_look_like_tables_stay_as_written(names):
    assert read("\n".join(names)).names == names


def test_ids_are_kept_beside_the_names():
    assert read("n02123045 tabby, tabby cat\nn02099601 dog") == (
        ["tabby, tabby cat", "dog"],
        ["n02123045", "n02099601"],
    )
    assert read("2,dog\n1,cat") == (["cat", "dog"], ["1", "2"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no class names"),
        ("0,cat\n2,dog\n3,bird", "not 0 to 2 once each"),
        ("0,cat\n1,\n2,bird", "has no name"),
        (",id,name\n0,1,cat\n1,0,dog", r"two ways: \[cat, dog\] and \[dog, cat\]"),
        ('{"labels": ["a", "b"], "classes": ["b", "a"]}', "several lists"),
        ('{"width": "wide"}', "does not map"),
    ],
)
def test_a_doubtful_class_file_is_refused(text, message):
    with pytest.raises(InputError, match=f"c.txt.*{message}"):
        read(text)


def test_a_guess_is_said():
    with pytest.warns(RobustevalWarning, match="taken as a header"):
        assert read("label\ncat\ndog\nbird").names == PETS
    Path("c.txt").write_bytes("Möwe\nBär".encode("cp1252"))
    with pytest.warns(RobustevalWarning, match="Windows-1252"):
        assert read_class_names("c.txt") == ["Möwe", "Bär"]


def test_classes_as_python_holds_them(monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    Path("c.txt").write_text("\n".join(PETS))
    by_name = {name: index for index, name in enumerate(PETS)}
    for classes in (Path("c.txt"), "~/c.txt", "cat,dog,bird", np.array(PETS), dict(enumerate(PETS)), by_name):
        assert read_class_names(classes) == PETS
    assert read_class_names(by_name.keys()) == PETS
    with pytest.raises(InputError, match="no order"):
        read_class_names(set(PETS))


def test_a_training_folder_is_numbered_as_imagefolder_numbers_it():
    for name in ("train/b", "train/B2", "train/10", "train/9", "test/b"):
        Path("set", name).mkdir(parents=True)
    assert read_classes("set").names == read_classes("set/train").names == find_classes("set/train")[0]
    with pytest.raises(InputError, match="no folder for each class"):
        read_classes("set/test")
