"""Requests in the user's own JSON or form, against a real FastAPI server."""

import json
from pathlib import Path

import pytest

from robusteval import InputError, load_model
from robusteval.cli import main

from . import fastapi_app
from .fastapi_app import received
from .servers import Service
from .toy import attacked, command, local, same_result, served, toy_images

TEXT = 'costs $5, "$base64" or ${HOME} {0} %s \\n\r\n--<b>é🙂'
EXTRAS = {TEXT: [TEXT, "$image", "007", "1e3", "no", "null", "", 7, 0.5, True, None], "$base64": {}}
SECRET = 's3cret/"t0ken'


@pytest.fixture(scope="module")
def server():
    with fastapi_app.running() as root:
        yield root


@pytest.fixture
def root(server):
    received.clear()
    return server


@pytest.mark.parametrize(
    ("path", "arguments", "beside"),
    [
        ("/predict", {"body": {"image": "$base64", "extras": EXTRAS}, "label": "result.id"}, EXTRAS),
        ("/predict", {"body": '{"image": "data:image/png;base64,$base64"}', "label": "result.name"}, {}),
        ("/upload", {"body": {"file": "$file", "top_k": 1, "note": TEXT}}, {"top_k": 1, "note": TEXT}),
        ("/upload", {"body": {"top_k": 1, "note": "a"}, "input": "file"}, {"top_k": 1, "note": "a"}),
    ],
)
def test_fastapi_gives_the_local_result(root, path, arguments, beside):
    result = attacked(load_model(root + path, arguments=arguments, classes=["ant", "bee", "cat"]), 2, 20)
    assert same_result(result, attacked(local, 2, 20, quantize="queries"))
    assert received == [beside] * int((result.queries + result.free_queries).sum())


def test_a_body_on_the_command_line_keeps_its_text_and_not_the_token(root, monkeypatch, capsys):
    monkeypatch.setenv("ROBUSTEVAL_TOKEN", SECRET)
    body = {"image": "$base64", "extras": EXTRAS | {"api_key": "$token"}}
    flags = ["--model.arguments.body", json.dumps(body, ensure_ascii=False), "--model.arguments.label=result.id"]
    for _ in range(2):
        assert main([*command(f"{root}/predict", "run", 2, 20), *flags]) == 0
    assert main(["verify", "run", "--model", f"{root}/predict"]) == 0
    assert received and all(extras == EXTRAS | {"api_key": SECRET} for extras in received)
    kept = ["".join(capsys.readouterr()).encode(), *map(Path.read_bytes, Path().rglob("*.*"))]
    assert not any(b"s3cret" in content for content in kept)
    flags[1] = '{"image": "$base64"}'
    assert main([*command(f"{root}/predict", "run", 2, 20), *flags]) == 2


@pytest.mark.parametrize(
    ("protocol", "server", "body"),
    [
        ("tf-serving", {}, {"signature_name": "predict_images"}),
        ("mlflow", {}, {"params": {"top": 1}}),
        ("oip", {}, {"outputs": [{"name": "scores"}]}),
    ],
)
def test_a_body_without_an_image_adds_to_the_protocols_own(protocol, server, body):
    with Service(protocol, **server) as service:
        assert served(service, body=body)(images := toy_images()[0]).equal(local(images))
    (seen,) = service.seen
    assert json.loads(seen.body).items() > body.items()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"body": {"image": "$base46"}}, "no place for the image"),
        ({"body": {"image": ""}}, "single quotes"),
        ({"body": {"image": "png:$base64"}}, "nothing around it"),
        ({"body": {"top_k": 1}}, "no place for the image"),
        ({"body": {"instances": []}, "protocol": "tf-serving"}, "no place for the image"),
        ({"protocol": "json"}, "no place for the image"),
        ({"body": '{"image": $base64}'}, "must be a JSON object"),
        ({"body": {"image": "$base64", "at": float("nan")}}, "finite numbers"),
        ({"body": {"image": "$base64", "raw": b""}}, "must be a JSON object"),
        ({"body": {"image": "$base64", "also": "$pixels"}}, "keep one"),
        ({"body": {"upload": {"file": "$file"}}}, "field of the form itself"),
        ({"body": {"image": "$base64"}, "input": "file"}, "leave `input` out"),
        ({"body": {"image": "$base64"}, "datatype": "FP32"}, "takes BYTES"),
        ({"body": {"image": "$base64", "auth": {"apiKey": SECRET}}}, "would keep `apiKey`"),
        ({"body": {"image": "$base64", "key": "$token"}}, "set ROBUSTEVAL_TOKEN"),
        ({"body": {"image": "$base64", "pass": SECRET}, "credentials": lambda: SECRET}, "holds the token"),
        ({"body": {"picture": "$base64"}}, r"status 422.*Field required.*`body`"),
        ({"label": "result.id", "input": "file", "retries": 0}, "status (422|500)"),
        ({"body": {"image": "$base64"}, "label": "result.class"}, r"nothing at 'result.class'. It said: .*'id'"),
        ({"body": {"image": "$base64"}}, "name the label's with `label`"),
        ({"body": {"image": "$base64"}, "scores": "result"}, "true or false"),
    ],
)
def test_a_bad_body_or_path_is_explained_before_any_query(root, arguments, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        attacked(load_model(f"{root}/predict", arguments=arguments), 1)
    assert len(received) <= 1 and "s3cret" not in str(refusal.value)
