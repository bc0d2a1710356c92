import csv
import io
import json
import random
import tracemalloc
from pathlib import Path

import pytest

from robusteval import InputError, load_images, load_model
from robusteval.data.labels import table_rows

from ..toys import Bands
from .pets import CLASSES, LABELS, MODEL, STEMS, labels_of, pictures, rows, table, write


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("id,breed", "{stem},{name}"),
        ("fname,label", "{file},{number}"),
        ("Datei;Klasse", "{file};{name}"),
        ("Klasse|Datei", "{number}|{stem}"),
        ("image,bird,cat,dog,UNK", "{stem},{one_hot},0.0"),
        ("image,label_bird,label_cat,label_dog", "{stem},{one_hot}"),
        ("file,original_label,target_label", "{file},{number},{other}"),
        ("file,predator,predicted", "{file},{name},{other_name}"),
        ("", "{at}\t{number}\t{file}"),
        ("ImageId,TrueLabel,TargetClass", "{stem},{number},{other}"),
        ("file,true_label,target", "{file},{number},{other}"),
        ("file,prediction,label", "{file},{other_name},{name}"),
        ("file,label,target", "{file},{number},{other_name}"),
        ("file,target,fold", "{file},{number},{other}"),
        ("file,label,category", "{file},{number},pet"),
        ("class id,filepaths,labels", "{other},{file},{name}"),
        ("file,label,class_name", "{file},{number},{name}"),
        (",fname,Tier,age", "{at},{file},{name},{other}"),
        ("", "{file} {number}"),
        ("", "{file}\t{name}\t0\t2\t44\t62"),
        ("", "{stem},{name}"),
        ("", "{file},{number}.000000000000000000e+00"),
        ("My pets\n", "{file},{name}"),
        ("My pets;\nRows;6\nsep=;", "{file};{number}"),
        ("0,1", "{file},{number}"),
        ("file,label", "{cwd}/set/{file},{name}"),
        ("file,label", "set/{file},{name}"),
        ("file,label", "../{cwd.name}/set/{file},{name}"),
        ("file,label", "C:\\Users\\me\\set\\{file},{name}"),
        ("", '{{"file_name": "{file}", "label": {number}, "text": "a photo"}}'),
    ],
)
def test_tables_as_people_write_them(header, pattern):
    pictures()
    table("t.csv", header, pattern)
    assert labels_of(labels="t.csv") == LABELS


@pytest.mark.parametrize("marks", [("True", "False"), ("1", ""), ("x", "")])
def test_one_hot_columns_in_other_spellings(marks):
    pictures()
    text = "\n".join(["file,bird,cat,dog", *rows("{file},{one_hot}")])
    write("t.csv", text.replace("1.0", marks[0]).replace("0.0", marks[1]))
    assert labels_of(labels="t.csv") == LABELS


def test_json_in_every_usual_shape():
    pictures()
    files = rows("{file}")
    pairs = list(zip(files, LABELS, strict=True))
    for content in (
        dict(pairs),
        {file: {"label": label} for file, label in pairs},
        {"file": files, "label": LABELS},
        {"file": dict(enumerate(files)), "label": dict(enumerate(LABELS))},
        {name: [file for file, label in pairs if CLASSES[label] == name] for name in CLASSES},
    ):
        write("t.json", json.dumps(content, indent=1))
        assert labels_of(labels="t.json") == LABELS


def test_windows_1252():
    pictures()
    table("t.csv", "Datei;Größe;Klasse", "{file};groß;{name}", "cp1252")
    assert labels_of(labels="t.csv") == LABELS


@pytest.mark.parametrize(
    ("header", "pattern", "right"),
    [
        ("file,label,class", "{file},{other_name},{name}", "class"),
        ("file,label,corrected_label", "{file},{other},{number}", "corrected_label"),
        ("file,breed,target", "{file},{name},{other}", "breed"),
        ("file,digit,target", "{file},{number},{other}", "digit"),
        ("file,label,breed", "{file},{other},{name}", "Breed"),
        ("Datei;Ziel;Klasse", "{file};{other_name};{name}", "Klasse"),
        ("", "{file},{other},{number}", 3),
    ],
)
def test_two_readings_are_shown_and_an_option_settles_them(header, pattern, right):
    pictures()
    table("t.csv", header, pattern)
    with pytest.raises(InputError, match=r"(?=.*'dog')(?=.*'bird').* for a.png.*`label_column`"):
        labels_of(labels="t.csv")
    assert labels_of(labels="t.csv", label_column=right) == LABELS


def test_two_columns_of_pictures():
    pictures()
    write("t.csv", "left,right,label\na.png,b.png,cat\nb.png,a.png,dog")
    with pytest.raises(InputError, match=r"'left'.*'right'.*`image_column`"):
        load_images("set", MODEL, labels="t.csv")
    assert load_images("set", MODEL, labels="t.csv", image_column="right").labels == [1, 0]


@pytest.mark.parametrize("zeros", ["", "000"])
def test_numbered_pictures_are_not_confused_with_numbered_classes(zeros):
    pictures(f"set/{zeros}{{at}}.png")
    for header, pattern in [("y,n", "{number},{at}"), ("id,label", "{at},{number}"), ("", "{number},{at}.0")]:
        table("t.csv", header, pattern)
        assert labels_of(labels="t.csv") == LABELS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,prediction\na.png,cat", "`label_column`"),
        ("file,dog\na.png,1\nb.png,0", "`label_column`"),
        ("id,breed,age\na,cat,1\nb,dgo,2\nc,cat,0", "line 3.*'dgo'"),
        ("id,breed,age\na,pug,1\nb,collie,2\nc,pug,0", "'age'.*'breed'"),
        ("file,true_label,target\na.png,pug,cat", "'pug' is none"),
        ("image,cat,dog\na,1,0\nb,1,1", "line 3.*multi-label"),
        ("image,cat,dog\na,1,0\nb,1,0\nTotal,2,0", "line 4: 'Total' is no picture"),
        ("zzz.png,cat\na.png,dog", "line 1: 'zzz.png' is no picture"),
        ("id,breed\nzzz,cat\na,dog", "line 2: 'zzz' is no picture"),
        ("file,label\n/elsewhere/train/a.png,cat", "is no picture"),
        ("PK\x03\x04", "workbook"),
        ("", "empty"),
    ],
)
def test_nothing_is_guessed(text, message):
    pictures()
    write("t.csv", text)
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        load_images("set", MODEL, labels="t.csv")


def test_numbers_that_are_names_for_some_rows_only_are_refused():
    pictures()
    table("t.csv", "file,label", "{file},{number}")
    with pytest.raises(InputError, match="name of class 0, but 0"):
        labels_of(labels="t.csv", model=load_model(Bands(), classes=["1", "2", "3"]))


@pytest.mark.parametrize("seed", range(60))
def test_one_set_in_many_dialects(seed):
    chance = random.Random(seed)
    pick = chance.choice
    folder = pick(["", "images/", "a/b/"])
    pictures(f"set/{folder}{{file}}")
    path = pick(
        ["{file}", "{stem}", f"{folder}{{file}}", f"./set/{folder}{{file}}", f"{{cwd}}/set/{folder}{{stem}}.PNG"]
    )
    label = pick(["{name}", "{number}", "{number}.0", " {name} ", "00{other}.{name}"])
    columns = {
        pick(["file", "Bild", "image_id", "文件"]): path,
        pick(["label", "Tier", "TrueLabel", "y", "类别"]): label,
    }
    has_header = chance.random() < 0.8
    extras = {"prediction": "{other_name}", "fold": "{other}", "Index": "{at}", "note": "seen, or; not {at}"}
    columns |= dict(chance.sample(list(extras.items()), chance.randrange(5) * has_header))
    titles = chance.sample(list(columns), len(columns))
    body = list(zip(*(rows(columns[title]) for title in titles), strict=True))
    chance.shuffle(body)
    body.insert(chance.randrange(len(STEMS)), [""] * pick([0, len(titles)]))
    text = io.StringIO()
    csv.writer(
        text, delimiter=pick(",;\t|"), lineterminator=pick(["\n", "\r\n", "\r"]), quoting=pick([0, csv.QUOTE_ALL])
    ).writerows([["Pets of 2024"], []] * pick([0, 1]) + [titles] * has_header + body)
    name = pick(["set/Labels.csv", "set/metadata.csv", "set/val.txt", "elsewhere/t.tsv"])
    write(name, text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-32"])))
    assert labels_of(labels=None if name.startswith("set") else name) == LABELS


def test_memory_does_not_grow_with_the_table(monkeypatch):
    pictures()
    peaks = []
    monkeypatch.setattr(table_rows, "SAMPLE_ROWS", 50)
    for repeats in (200, 1000):
        write("t.csv", "\n".join(["file,label,note", *rows("{file},{name}," + "x" * 1000) * repeats]))
        tracemalloc.start()
        assert labels_of(labels="t.csv") == LABELS
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + Path("t.csv").stat().st_size / 2
    monkeypatch.setattr(table_rows, "MAX_TABLE_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MB"):
        labels_of(labels="t.csv")


def test_a_model_without_class_names_is_told_to_give_them():
    pictures()
    table("set/train.csv", "id,breed", "{stem},{name}")
    with pytest.raises(InputError, match="has no class names"):
        load_images("set", Bands())
    assert labels_of(model=load_model(Bands(), classes=CLASSES[::-1])) == [2 - label for label in LABELS]


def test_labels_may_use_the_ids_of_the_class_file():
    pictures()
    write("c.txt", "n02123045 cat\nn02099601 dog\nn01530575 bird")
    write("t.csv", "a.png,n02099601\nb.png,n02123045\nc.png,n01530575\nd é.png,bird\ne.png,0\nf.png,1")
    assert labels_of(labels="t.csv", model=load_model(Bands(), classes="c.txt")) == LABELS
    write("c.txt", "1 cat\n2 dog\n3 bird")
    from_one = load_model(Bands(), classes="c.txt")
    for first in (0, 1):
        write("t.csv", "\n".join(rows("{file},{number}")).translate({48 + n: 48 + n + first for n in range(3)}))
        assert labels_of(labels="t.csv", model=from_one) == LABELS
    write("t.csv", "a.png,1\nb.png,2")
    with pytest.raises(InputError, match="1 is 'cat' as the file of class names counts"):
        labels_of(labels="t.csv", model=from_one)
