import os
from pathlib import Path

import pytest

from robusteval import InputError, RobustevalWarning, load_images, load_model, load_run
from robusteval.cli import main
from robusteval.models import imagenet

from ..toys import Bands
from .pets import LABELS, MODEL, encoded, labels_of, pictures, table, write

IMAGENET = load_model(Bands(), classes="imagenet")
WORDNET = imagenet.wordnet_ids()


@pytest.mark.parametrize(
    "pattern",
    [
        "{name}",
        "00{other}.{name}",
        "n0209960{other}-{name}",
        "archive/pets/{name}",
        "test/{name}",
        "seg_test/seg_test/{name}",
    ],
)
def test_class_folders(pattern):
    pictures(f"set/{pattern}/{{file}}")
    assert labels_of() == LABELS


@pytest.mark.parametrize(
    ("place", "name", "header", "pattern"),
    [
        ("", "Labels.csv", "file,label", "{file},{name}"),
        ("", "metadata.csv", "file_name,label", "{file},{number}"),
        ("", "metadata.jsonl", "", '{{"file_name": "{file}", "label": "{name}"}}'),
        ("images/", "labels.csv", "id,breed", "{stem},{name}"),
        ("images/", "annotations/val.csv", "id,breed", "{stem},{name}"),
        ("", "predators.csv", "file,label", "{file},{name}"),
        ("batch{other}/", "labels.csv", "file,label", "batch{other}/{file},{name}"),
        ("test/", "test/metadata.csv", "file_name,label", "{file},{name}"),
        ("val/images/", "val/val_annotations.txt", "", "{file}\t{name}\t0\t1\t44\t62"),
        ("valid/", "valid/_classes.csv", "filename, bird, cat, dog", "{file},{one_hot}"),
    ],
)
def test_a_table_in_the_folder_is_found(place, name, header, pattern):
    pictures(f"set/{place}{{file}}")
    table(f"set/{name}", header, pattern)
    write("set/README.txt", "a.png is blurred.\nSee the paper.")
    assert labels_of() == LABELS
    assert Path(name).name in load_images("set", MODEL).note


def test_splits():
    for split in ("train", "val", "test"):
        pictures(f"set/{split}/{{name}}/{{file}}")

    def taken(**options):
        return {name.split("/")[0] for name in load_images("set", MODEL, **options).names}

    assert [taken(), taken(train=True), taken(split="validation")] == [{"test"}, {"train"}, {"val"}]
    assert "test, not train or val. Left out: 12 pictures outside the split" in load_images("set", MODEL).note
    with pytest.raises(InputError, match=r"no split 'tset'.*Did you mean 'test'"):
        taken(split="tset")
    Path("set/train").rename("set/test_b")
    with pytest.raises(InputError, match=r"test and test_b.*`split`"):
        taken()
    with pytest.raises(InputError, match="train_source"):
        taken(train=True)
    assert taken(split="test_b") == {"test_b"}


def test_a_class_called_train_is_no_split():
    write("set/train/a.png", encoded())
    write("set/car/a.png", encoded())
    assert load_images("set", load_model(Bands(), classes=["train", "car"])).labels == [1, 0]
    with pytest.raises(InputError, match="has no class names"):
        load_images("set", Bands())


def test_kaggle_with_unlabelled_test_pictures_of_the_same_names():
    pictures("set/train/{at}.png")
    pictures("set/test/{at}.png")
    table("set/trainLabels.csv", "id,label", "{at},{name}")
    table("set/sampleSubmission.csv", "id,label", "{at},cat")
    write("set/classes.csv", "id,name\n0,cat\n1,dog\n2,bird")
    assert labels_of() == labels_of(labels="set/trainLabels.csv") == LABELS
    assert "trained on these images" in load_images("set", MODEL).note
    assert load_images("set", MODEL, split="test").labels is None


def test_one_folder_with_a_table_for_each_split():
    pictures("set/images/{file}")
    write("set/train.txt", "a.png 1\nb.png 0")
    write("set/val.txt", "c.png 2")
    with pytest.warns(RobustevalWarning, match="without a row"):
        assert [load_images("set", MODEL, train=train).labels for train in (False, True)] == [[2], [1, 0]]


def test_imagenet_as_kaggle_has_it():
    pictures("set/ILSVRC/Data/CLS-LOC/val/{stem}.JPEG")
    write(f"set/ILSVRC/Data/CLS-LOC/train/{WORDNET[7]}/x.JPEG", encoded())
    write("set/ILSVRC/Data/CLS-LOC/test/y.JPEG", encoded())
    write("set/ILSVRC/Annotations/CLS-LOC/val/a.xml", "")
    write("set/LOC_synset_mapping.txt", "\n".join(f"{entry} name {at}" for at, entry in enumerate(WORDNET)))
    write("set/LOC_sample_submission.csv", "ImageId,PredictionString\ny,n01440764 1 1 2 2")
    table("set/LOC_val_solution.csv", "ImageId,PredictionString", "{stem},<{number}> 1 2 30 40 <{number}> 5 6 7 8 ")
    text = Path("set/LOC_val_solution.csv").read_text(encoding="utf-8")
    write("set/LOC_val_solution.csv", text.replace("<", "{").replace(">", "}").format(*WORDNET))
    assert labels_of(model=IMAGENET) == LABELS
    assert load_images("set", IMAGENET, train=True).labels == [7]


def test_wordnet_ids_for_a_model_of_a_few_classes():
    write("set/n02099601-golden_retriever/a.png", encoded())
    write("set/n01440764/a.png", encoded())
    assert load_images("set", IMAGENET).labels == [0, 207]
    assert load_images("set", load_model(Bands(), classes=["Golden Retriever", "tench"])).labels == [1, 0]


def test_folders_and_a_table_that_disagree():
    pictures("set/{other_name}/{file}")
    table("set/labels.csv", "file,label", "{file},{name}")
    with pytest.raises(InputError, match=r"a.png is 'dog' by column 'label'.*'bird' by the names.*labels: folders"):
        labels_of()
    assert labels_of(labels="set/labels.csv") == LABELS
    assert labels_of(labels="folders") == [(label + 1) % 3 for label in LABELS]
    assert labels_of(labels="none") is None


def test_two_tables_that_disagree():
    pictures()
    table("set/first.csv", "file,label", "{file},{name}")
    table("set/second.csv", "file,label", "{file},{other_name}")
    with pytest.raises(InputError, match=r"first.csv.*second.csv.*`labels"):
        labels_of()
    table("set/labels.csv", "file,label", "{file},{name}")
    assert labels_of() == LABELS
    assert "second.csv was not used" in load_images("set", MODEL).note


def test_a_table_without_labels_is_mentioned():
    pictures("set/{name}.{at}.png")
    table("set/metadata.csv", "file_name,text", "{name}.{at}.png,photo number {at}")
    with pytest.warns(RobustevalWarning, match="metadata.csv was not used"):
        images = load_images("set", MODEL)
    assert images.labels is None
    assert "`labels: filenames`" in images.note
    assert labels_of(labels="filenames") == LABELS


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("set/train.csv", "file,label\na.jpg,cat", "'a.jpg' is no picture"),
        ("set/labels.txt", "dog\ncat\nbird\nbird\ncat\ndog", "nor a column that names pictures"),
        ("set/pets.xlsx", "PK", "Save it as CSV"),
        ("set/imagelabels.mat", "", "Save it as CSV"),
        ("labels.csv", "a.png,dog", "beside the folder"),
    ],
)
def test_whatever_may_hold_the_missing_labels_is_warned_of(name, content, reason):
    pictures()
    write(name, content)
    with pytest.warns(RobustevalWarning, match=f"{Path(name).name}.*{reason}"):
        assert reason in load_images("set", MODEL).note


@pytest.mark.skipif(os.name == "nt", reason="Windows lets few users make links")
def test_what_is_left_out_reaches_the_terminal_and_the_report(capsys):
    pictures()
    write("set/Labels.csv", "file,label\na.png,dog\nb.png,cat")
    write("set/scan.dcm", "")
    write("set/notes.md", "")
    Path("set/more").symlink_to("nowhere")
    flags = ["--model.source=tests.toys.Bands", "--model.classes=cat,dog,bird", "--model.queries=20", "--model.norm=L2"]
    assert main(["test", *flags, "--data.source=set", "--out=run"]) == 0
    printed = capsys.readouterr()
    assert [record.label for record in load_run("run").records] == [1, 0]
    assert "4 pictures without a row" in printed.err
    for text in (" ".join(printed.out.split()), Path("run/report.html").read_text(encoding="utf-8")):
        for said in ("of Labels.csv", "4 pictures without a row", "1 broken link (more)", "(scan.dcm)", "1 file of"):
            assert said in text


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("scans/1.dcm", "window"),
        ("cifar-10-batches-py/test_batch", "source: cifar10"),
        ("raw/t10k-images-idx3-ubyte", "source: mnist"),
        ("downloads/set.zip", "Unpack"),
        ("arrays/x.npy", "np.savez"),
    ],
)
def test_other_containers_get_a_true_remedy(name, remedy):
    write(name, "")
    for source in (name, Path(name).parent):
        with pytest.raises(InputError, match=remedy):
            load_images(source)
