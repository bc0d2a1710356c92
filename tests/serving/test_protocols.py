import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from robusteval import InputError, load_model, load_run
from robusteval.cli import main

from ..toys import ROOT
from .numpy_model import NAMES, SHAPE, scores
from .servers import Service, free_ports, listening
from .toy import attacked, command, local, same_result, served, toy_images

HERE = Path(__file__).parent
IMAGE = {"name": "image", "datatype": "FP32", "shape": [1, *SHAPE]}


@pytest.fixture
def mlserver(tmp_path):
    programs = [Path(venv, "mlserver", "bin", "mlserver") for venv in (sys.prefix, ROOT / ".venv")]
    if not (program := next(filter(Path.is_file, programs), None)):
        pytest.skip("MLServer has no environment here. `make test` makes one, on Python 3.12 or older.")
    folder = shutil.copytree(HERE / "mlserver", tmp_path / "mlserver")
    shutil.copy(HERE / "numpy_model.py", folder)
    http, grpc = map(str, free_ports(2))
    environment = {"PATH": os.environ["PATH"], "MLSERVER_HTTP_PORT": http, "MLSERVER_GRPC_PORT": grpc}
    with listening([program, "start", "."], int(http), folder, environment | {"OTEL_SDK_DISABLED": "true"}):
        yield f"http://127.0.0.1:{http}/v2/models/toy"


def test_a_real_mlserver_gives_the_local_records(mlserver, capsys):
    assert main(command(mlserver, "served", queries=120)) == 0
    assert main(command("tests.serving.toy.local", "local", queries=120)) == 0
    assert load_run("served").summary["found"] == 4
    assert Path("served/records.csv").read_bytes() == Path("local/records.csv").read_bytes()
    assert "as version v1" in " ".join(capsys.readouterr().out.split())
    assert main(["verify", "served", "--model", mlserver]) == 0
    assert load_model(mlserver).conventions.input_shape == SHAPE


@pytest.mark.parametrize(
    ("protocol", "server", "arguments", "quantize"),
    [
        ("oip", {}, {}, "auto"),
        ("oip", {"binary": True}, {}, "auto"),
        ("oip", {"binary": True, "datatype": "UINT8", "shape": (-1, 4, 5, 3)}, {}, "queries"),
        ("oip", {"shape": (8, *SHAPE), "datatype": "FP64"}, {}, "auto"),
        ("oip", {"shape": SHAPE}, {}, "auto"),
        ("oip", {"shape": (-1, 60)}, {}, "auto"),
        ("oip", {"shape": (-1, -1, 3)}, {}, "auto"),
        ("oip", {"shape": (-1,), "datatype": "BYTES"}, {}, "queries"),
        ("oip", {"shape": (1,), "datatype": "BYTES"}, {}, "queries"),
        ("oip", {"shape": (-1, 1), "datatype": "BYTES", "binary": True}, {}, "queries"),
        ("oip", {}, {"body": {"inputs": [IMAGE | {"data": ["$pixels"]}]}}, "auto"),
        ("tf-serving", {}, {}, "auto"),
        ("tf-serving", {}, {"body": {"instances": [{"b64": "$base64"}]}}, "queries"),
        ("tf-serving", {}, {"body": {"instances": ["$pixels"]}, "label": "predictions.0"}, "auto"),
        ("mlflow", {}, {"body": {"inputs": ["$pixels"]}}, "auto"),
        ("tf-serving", {}, {"datatype": "BYTES"}, "queries"),
        ("mlflow", {}, {}, "auto"),
        ("png", {}, {}, "queries"),
        ("png", {}, {"input": "file"}, "queries"),
    ],
)
def test_each_protocol_gives_the_local_result(protocol, server, arguments, quantize):
    with Service(protocol, **server) as service:
        result = attacked(served(service, **arguments), 3, 30)
    assert same_result(result, attacked(local, 3, 30, quantize=quantize))
    if server.get("shape", [-1])[0] != 8:  # A fixed batch is padded.
        assert service.rows == (result.queries + result.free_queries).sum()


def answered(content, protocol="png", rows=1, classes=NAMES, **arguments):
    with Service(protocol, meddle=lambda handler, _: handler.reply(content)) as service:
        output = served(service, classes, retries=1, **arguments)(toy_images(rows)[0])
    return (output.argmax(1) if output.ndim == 2 else output).tolist()


def tensor(data, shape, datatype="FP32", name="y"):
    return {"name": name, "datatype": datatype, "shape": shape, "data": data}


TOP_IDS = tensor([2, 0], [1, 2], "INT64", "classes")
COLUMNS = {"features": [[9.5, 0, 0, 0]] * 2, "logits": [[0, 0.5, 2]] * 2}
VERTEX = {"ids": ["8472", "1193"], "displayNames": ["ant", "cat"], "confidences": [0.2, 0.7]}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (b"cat\n", {}),
        (b"2", {}),
        ("2", {}),
        ({"cat": 0.9}, {}),
        ({"bee": 0.1, "cat": 0.7, "ant": 0.2}, {}),
        ([{"label": "ant", "score": 0.1}, {"label": "cat", "score": 0.9}], {}),
        ({"label": 2, "score": 7.5}, {}),
        ({"result": [{"id": 2}, {"id": 0}], "error": None}, {"label": "result.0.id"}),
        ([0.1, 0.2, 0.7], {}),
        ([12, 43, 200], {}),
        ([0, 0, 1], {"classes": None}),
        ({"votes": [1, 0, 2]}, {}),
        ([1, 0, 2], {"scores": True}),
        ({"class_id": 2, "confidence": 0.9}, {}),
        ({"id": 0, "predictedClass": "cat", "size": [9, 4, 5]}, {}),
        ({"class_id": "n02124075", "class_name": "cat"}, {"classes": ["a", "b", "n02124075 cat"]}),
        ({"class_index": 3, "class_name": "cat"}, {}),
        ({"class_index": 2, "class_name": "cat"}, {"classes": None}),
        ({"label": 0.1, "box": 0.2, "score": 0.7}, {"classes": ["label", "box", "score"]}),
        ({"probabilities": {"ant": 0.1, "cat": 0.9}, "file": "image.png"}, {}),
        ({"success": True, "predictions": [{"label": "cat", "probability": 0.9}]}, {}),
        ({"result": {"top.1": {"id": 2}}}, {"label": "result.top.1.id"}),
        ({"result": [{"id": 2}]}, {"label": "$.result[0].id"}),
        ({"classes": [2, 0, 1], "scores": [0.7, 0.2, 0.1]}, {}),
        ({"classes": [2, 0, 1], "scores": [0.7, 0.2, 0.1]}, {"label": "scores"}),
        ({"classes": [0, 1, 2], "scores": [0.1, 0.2, 0.7]}, {"label": "classes"}),
        ({"top5_ids": [[1.0, 2.0]], "top5_probs": [[0.2, 0.7]]}, {"classes": None}),
        ({"top_classes": [2, 0, 1], "probabilities": [0.2, 0.1, 0.7]}, {}),
        ({"indices": [2, 0], "values": [9.5, 1.5]}, {}),
        ({"label": ["cat"], "score": [0.7]}, {}),
        ([{"id": 0, "score": "2.5%"}, {"id": 2, "score": "97.5%"}], {}),
        ([{"animal": "ant", "prob": 0.1}, {"animal": "cat", "prob": 0.9}], {"label": "animal"}),
        ([[0, 0.2], [2, 0.7]], {}),
        ([["n1", "cat", 0.7], ["n2", "ant", 0.2]], {}),
        (["cat", 0.7], {}),
        ([2, 0, 1], {"label": 0}),
        ({"predictions": [VERTEX]}, {"protocol": "tf-serving"}),
        ({"predictions": COLUMNS}, {"protocol": "mlflow", "rows": 2}),
        ({"predictions": COLUMNS}, {"protocol": "mlflow", "rows": 2, "label": "logits"}),
        ({"predictions": COLUMNS}, {"protocol": "mlflow", "rows": 2, "label": "predictions.logits"}),
        ({"predictions": {"ids": [[2, 0]], "scores": [[0.7, 0.2]]}}, {"protocol": "mlflow"}),
        ({"outputs": [tensor([0.7, 0.2], [1, 2], name="scores"), TOP_IDS]}, {"protocol": "oip"}),
        ({"outputs": [tensor([0.7, 0.2], [1, 2], name="scores"), TOP_IDS]}, {"protocol": "oip", "label": "scores"}),
        ({"outputs": [TOP_IDS]}, {"protocol": "oip", "label": "classes.0"}),
        ("0", {"classes": ["1", "2", "0"]}),
        ([[0.1, 0.2, 0.7]], {"protocol": "mlflow"}),
        ({"predictions": [{"0": 0.1, "1": 0.2, "2": 0.7}]}, {"protocol": "mlflow"}),
        ({"predictions": [{"features": [9, 0, 0, 0], "logits": [0, 1, 2]}]}, {"protocol": "tf-serving"}),
        (b'{"predictions": [[-Infinity, 0, 1]]}', {"protocol": "tf-serving"}),
        ({"outputs": [tensor(["cat"], [1, 1], "BYTES")]}, {"protocol": "oip"}),
        ({"outputs": [tensor([[2]], [1, 1], "INT64"), tensor([5], [], name="ms")]}, {"protocol": "oip", "label": "y"}),
    ],
)
def test_the_usual_replies_are_read(content, options):
    assert answered(content, **options) == [2] * options.get("rows", 1)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (b"<html><body>2</body></html>", {}, "web page"),
        (b"", {}, "cut-off"),
        (b'{"cat": 0.', {}, "cut-off"),
        (b"Internal Server Error", {}, "no known class"),
        ({"error": "overloaded", "label": 0}, {}, "reports an error"),
        ({"code": 2}, {}, "name the label"),
        ({"code": 2, "message": "bad"}, {}, "name the label"),
        ({"success": False, "label": 0}, {}, "reports an error"),
        ({"id": 2, "confidence": 0.9}, {}, "name the label"),
        ([2, 0, 1], {}, "may be the best classes"),
        ([281.0, 285.0], {"classes": None}, "may be the best classes"),
        ({"classes": [2, 0, 1], "box": [0, 0, 4, 5]}, {}, "may be the best classes"),
        ({"outputs": [TOP_IDS]}, {"protocol": "oip"}, "may be the best classes"),
        ([2, 0.7], {"classes": None}, "a class and its score"),
        (["cat", "ant"], {}, "several names"),
        ({"classes": [], "scores": []}, {}, "lists no class"),
        ("cat, ant", {}, "no known class"),
        ({"label": None}, {}, "neither scores"),
        (True, {}, "neither scores"),
        (b'{"cat": NaN, "bee": 0.1}', {}, "no number"),
        ({"result": {}}, {"label": "result.id"}, "nothing at 'result.id'"),
        ({"predictions": [1]}, {"protocol": "mlflow", "rows": 2}, "1 predictions for 2"),
        ({"predictions": [[0, 1, 2], [0, 1]]}, {"protocol": "tf-serving", "rows": 2}, "one length"),
        ({"outputs": [tensor([0, 1], [1, 3])]}, {"protocol": "oip"}, "2 values"),
        ({"outputs": [tensor([0, 1, 2], [1, 3])]}, {"protocol": "oip", "rows": 3}, "1 predictions for 3"),
        ({"outputs": [tensor([0, None, 2], [1, 3])]}, {"protocol": "oip"}, "other values"),
        ({"model_name": "toy"}, {"protocol": "oip"}, "well-formed"),
    ],
)
def test_nothing_else_is_read_as_a_label(content, options, cause):
    with pytest.raises(InputError, match=cause):
        answered(content, **options)


@pytest.mark.parametrize("sign", [1, -1])
def test_scores_that_are_always_sorted_are_refused_before_any_query(sign, capsys):
    with Service("mlflow", lambda images: sign * np.sort(sign * scores(images))) as service:
        assert main(command(service.url, "run", 32)) == 2
        assert "always sorted" in capsys.readouterr().err and service.rows <= 32
        assert served(service, scores=True)(toy_images(40)[0]).shape == (40, 3)


def test_scores_may_descend_for_many_images_of_the_first_class():
    images = toy_images(400)[0]
    descend = (local(images).diff() < 0).all(1)
    with Service("mlflow") as service:
        model = served(service)
        for part in (images[descend][:20], images[~descend][:1], images[descend]):
            assert torch.equal(model(part), local(part))
    assert descend.sum() > 40


def test_stock_spellings_of_imagenets_classes_are_matched():
    from timm.data import ImageNetInfo

    synonyms = list(ImageNetInfo().label_descriptions())
    for names, homonyms in (
        (synonyms, {134: 517}),
        ([name.partition(",")[0].replace(" ", "_") for name in synonyms], {134: 517, 639: 638}),
    ):
        found = answered({"predictions": names}, "mlflow", 1000, "imagenet", batch=1000)
        assert found == [homonyms.get(index, index) for index in range(1000)]


def test_any_status_of_success_is_read():
    with Service("png", meddle=lambda handler, _: handler.reply({"label": 2}, 201)) as service:
        assert served(service)(toy_images(1)[0]).tolist() == [2]


@pytest.mark.parametrize("config", [{"max_batch_size": 4}, None])
def test_tritons_batch_limit_is_read_or_found(config):
    def meddle(handler, images):
        return len(images) > 4 and handler.reply({"error": "inference request batch-size must be <= 4"}, 400)

    with Service("oip", meddle=meddle) as service:
        service.config = config
        assert same_result(attacked(served(service, concurrency=1), 16, 20), attacked(local, 16, 20))
    assert [len(seen.images) for seen in service.seen if len(seen.images) > 4] == ([] if config else [16, 8])


def test_a_refusal_that_halving_does_not_cure_is_reported_as_it_came():
    with Service("oip", meddle=lambda handler, _: handler.reply({"error": "wrong shape"}, 400)) as service:
        model, images = served(service), toy_images(8)[0]
        with pytest.raises(InputError, match="wrong shape"):
            model(images)
        service.meddle = None
        model(images)
    assert [len(seen.images) for seen in service.seen] == [8, 4, 2, 1, 8]


def test_scores_that_shrink_are_refused():
    with Service("mlflow") as service:
        model, images = served(service, None), toy_images()[0]
        assert torch.equal(model(images), local(images))
        service.model = lambda images: np.zeros((len(images), 2))
        with pytest.raises(InputError, match="earlier ones"):
            model(images)


@pytest.mark.parametrize(
    ("path", "options", "cause"),
    [
        ("/classify", {}, "does not tell its protocol"),
        ("/v2/models/other", {}, "status 404"),
        ("/invocations", {"arguments": {"concurency": 2}}, "Did you mean 'concurrency'"),
        ("/invocations", {"arguments": {"rate": 0}}, "above 0"),
        ("/invocations", {"arguments": {"concurrency": 1000}}, "at most 64"),
        ("/invocations", {"arguments": {"datatype": "BYTES"}}, "takes only"),
        ("/predictions/toy", {"mean": [0.5], "std": [0.1]}, "normalises them itself"),
    ],
)
def test_bad_settings_are_explained(path, options, cause):
    with Service("oip") as service, pytest.raises(InputError, match=cause):
        load_model(service.root + path, **options)(toy_images()[0])
    assert not service.seen
