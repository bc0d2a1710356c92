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
from .numpy_model import NAMES, SHAPE
from .servers import Service, free_ports, listening
from .toy import attacked, command, local, same_result, served, toy_images

HERE = Path(__file__).parent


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


def test_a_real_mlserver_gives_the_local_records(mlserver, no_plots, capsys):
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
        ("tf-serving", {}, {}, "auto"),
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
    assert answered(content, **options) == [2]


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
