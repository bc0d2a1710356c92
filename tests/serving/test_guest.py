"""How the client behaves toward a service, and what it does with credentials."""

import copy
import email.utils
import functools
import json
import pickle
import random
import socket
import time
from pathlib import Path

import pytest
from pytorch_lightning import Trainer
from robusteval.callbacks import RunWriter
from torch.utils.data import DataLoader, TensorDataset

from robusteval import InputError, RobustnessModule, load_model, load_run, verify_run
from robusteval.cli import main
from robusteval.runs.traffic import read_traffic

from .servers import FAULTS, Service
from .toy import attacked, command, local, same_result, served, toy_images

SECRET = "s3cret/t0ken"


def test_failing_requests_change_nothing_and_are_counted_apart():
    chance, failed = random.Random(0), []

    def meddle(handler, images):
        with service.lock:
            if chance.random() >= 0.2:
                return False
            fault = FAULTS[len(failed) % (5 if len(failed) < 5 else 4)]  # Stalls are slow, so there is one.
            failed.append(len(images))
        return fault(handler)

    with Service("mlflow", meddle=meddle) as service:
        patience = ["--model.arguments.timeout=1", "--model.arguments.backoff=0.002"]
        assert main([*command(service.url, "served", queries=150), *patience]) == 0
    assert main(command("tests.serving.toy.local", "local", queries=150)) == 0
    assert Path("served/records.csv").read_bytes() == Path("local/records.csv").read_bytes()
    traffic = read_traffic(Path("served"))[0]
    assert len(failed) > 10 and traffic.resent_rows == sum(failed)
    assert (traffic.requests, traffic.rows) == (len(service.seen), service.rows - sum(failed))
    assert f"held {sum(failed)} more" in Path("served/report.html").read_text()


def test_requests_overlap_up_to_the_limit():
    with Service("png") as service:
        service.latency = 0.03
        attacked(served(service, concurrency=3), 4, 10)
    assert service.busiest == 3


def test_the_rate_is_kept():
    with Service("png") as service:
        model, began = served(service, rate=50, concurrency=8), time.monotonic()
        model(toy_images(11)[0])
    assert service.seen[-1].at - began >= 10 / 50


@pytest.mark.parametrize("after", [lambda: "0.3", lambda: email.utils.formatdate(time.time() + 1.4, usegmt=True)])
def test_retry_after_is_kept(after):
    def meddle(handler, images):
        return len(service.seen) == 1 and handler.reply(b"", 429, {"Retry-After": after()})

    with Service("png", meddle=meddle) as service:
        served(service)(toy_images(1)[0])
    assert service.seen[1].at - service.seen[0].at >= 0.3


def test_retries_end_and_a_refusal_gets_none():
    with Service("png") as service:
        model, image = served(service, retries=2), toy_images(1)[0]
        model(image)
        service.meddle = lambda handler, _: handler.reply(b"down", 503)
        with pytest.raises(ConnectionError, match=r"3 tries: status 503 \(down\)"):
            model(image)
        service.meddle = lambda handler, _: handler.reply(b"", 400)
        with pytest.raises(InputError, match="status 400"):
            model(image)
        service.meddle = lambda handler, _: handler.reply(b"", 429, {"Retry-After": "86400"})
        with pytest.raises(ConnectionError, match="86,400 seconds"):
            model(image)
    assert len(service.seen) == 1 + 3 + 1 + 1


def test_a_service_that_is_not_there_is_bad_input():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"4 tries.*Check the address"):
            load_model(f"http://127.0.0.1:{unheard.getsockname()[1]}/v2/models/toy", arguments={"backoff": 0.001})


def test_requests_shrink_after_a_413():
    with Service("oip", meddle=lambda handler, images: len(images) > 2 and handler.reply(b"", 413)) as service:
        assert same_result(attacked(served(service, concurrency=1)), attacked(local))
    assert 1 <= sum(len(seen.images) > 2 for seen in service.seen) <= 4


def test_a_replys_size_and_time_are_limited():
    def drip(handler, images):
        handler.reply(b"[", length=100)
        for _ in range(50):
            time.sleep(0.02)
            handler.wfile.write(b" ")

    with Service("png", meddle=lambda handler, _: handler.reply(b" " * 20_000 + b"1")) as service:
        with pytest.raises(InputError, match=r"larger than 0\.01 MB"):
            served(service, max_reply_mb=0.01)(toy_images(1)[0])
        service.meddle = drip
        with pytest.raises(InputError, match="timed out"):
            served(service, timeout=0.2, retries=0)(toy_images(1)[0])


def test_a_new_version_stops_the_run_and_its_resumption(capsys):
    def meddle(handler, images):
        service.version = "2" if len(service.seen) > 20 else "1"

    with Service("oip", meddle=meddle) as service:
        for _ in range(2):
            assert main(command(service.url, "run")) == 2
            assert "one run cannot mix two models" in capsys.readouterr().err
        assert not load_run("run").records
        service.meddle, service.version = None, "1"
        assert main(command(service.url, "run")) == 0


@pytest.mark.parametrize(
    "stamp",
    [
        lambda count: ({"modelVersionId": str(count), "deployedModelId": "7"}, {}),
        lambda count: ({"modelVersionId": "1", "model": f"projects/p/models/{count}"}, {}),
        lambda count: ({"meta": {"version": count}}, {}),
        lambda count: ({}, {"X-Model-Version": count}),
    ],
)
def test_a_version_is_seen_wherever_it_stands(stamp):
    def meddle(handler, images):
        fields, headers = stamp(len(service.seen) // 3)
        return handler.reply({"predictions": [2]} | fields, headers=headers)

    with Service("tf-serving", meddle=meddle) as service:
        model, image = served(service), toy_images(1)[0]
        assert model(image) == model(image) == 2
        with pytest.raises(InputError, match="cannot mix two models"):
            model(image)


def expiring(service, status, message):
    """The valid token, which is also in the file `token`, changes with every tenth request."""

    def valid():
        return f"{SECRET}{len(service.seen) // 10}"

    def meddle(handler, images):
        with service.lock:
            Path("token").write_text(valid() + "\n")
            sent = handler.headers["Authorization"]
            return sent != f"Bearer {valid()}" and handler.reply({"message": f"{message}: {sent}"}, status)

    service.meddle = meddle
    Path("token").write_text(valid())
    return valid


@pytest.mark.parametrize(
    ("kind", "status", "message"),
    [("function", 401, ""), ("headers", 403, ""), ("path", 401, ""), ("variable", 400, "Token Authorization failed")],
)
def test_a_token_that_expires_is_renewed(kind, status, message, monkeypatch):
    with Service("mlflow") as service:
        valid = expiring(service, status, message)
        sources = {"function": valid, "headers": lambda: {"Authorization": f"Bearer {valid()}"}, "path": Path("token")}
        if kind == "variable":
            monkeypatch.setenv("ROBUSTEVAL_TOKEN_FILE", "token")
        model = served(service, credentials=sources.get(kind), concurrency=2)
        assert same_result(attacked(model, 3, 30), attacked(local, 3, 30))
    assert len({seen.headers["Authorization"] for seen in service.seen}) > 2


def test_a_tokens_function_is_neither_stored_nor_quoted():
    with Service("mlflow") as service:
        model = served(service, credentials=functools.partial(str, SECRET))
        loader = DataLoader(TensorDataset(*toy_images(2)), 2)
        trainer = Trainer(logger=False, enable_progress_bar=False, callbacks=[RunWriter("run")])
        trainer.test(RobustnessModule(copy.deepcopy(model), queries=20), loader, verbose=False)
        assert {seen.headers["Authorization"] for seen in service.seen} == {f"Bearer {SECRET}"}
        before, service.meddle = len(service.seen), lambda handler, _: handler.reply(dict(handler.headers), 401)
        with pytest.raises(InputError, match="function was asked again") as refusal:
            model(toy_images(1)[0])
    kept = [str(refusal.value).encode(), pickle.dumps(model), *map(Path.read_bytes, Path().rglob("*.*"))]
    assert load_run("run").records and not any(SECRET.encode() in content for content in kept)
    assert len(service.seen) - before == 5


@pytest.mark.parametrize(
    ("credentials", "cause"),
    [
        (lambda: {}[SECRET], "failed with KeyError"),
        (lambda: None, "gave no token"),
        (lambda: f"{SECRET}\nmore", "one line"),
        (Path("absent"), "failed with FileNotFoundError"),
        (SECRET, "ROBUSTEVAL_TOKEN_FILE"),
        ({"X-Api-Key": SECRET}, "a name, a function or a Path"),
    ],
)
def test_bad_credentials_are_explained_without_being_shown(credentials, cause):
    with Service("oip") as service, pytest.raises(InputError, match=cause) as refusal:
        served(service, credentials=credentials)
    assert SECRET not in str(refusal.value).lower() and not service.seen


def test_a_run_says_what_it_will_ask(capsys):
    with Service("png") as service:
        assert main(command(service.url, "run", 2, 20)) == 0
    assert "will get up to 108 requests of one image each, at most 4 at once" in capsys.readouterr().err


def test_credentials_reach_the_service_and_nothing_else(monkeypatch, capsys):
    monkeypatch.setenv("ROBUSTEVAL_TOKEN", SECRET + "\n")
    monkeypatch.setenv("ROBUSTEVAL_HEADERS", f"X-Api-Key: {SECRET[::-1]}")
    with Service("oip") as service:
        service.version = f"for {SECRET}"
        assert main([*command(service.url, "run", 2, 20), "--wandb"]) == 0
        sent = {(seen.headers["Authorization"], seen.headers["X-Api-Key"]) for seen in service.seen}
        assert sent == {(f"Bearer {SECRET}", SECRET[::-1])}
        model = served(service)
        for status in (200, 401):
            service.meddle = lambda handler, _, status=status: handler.reply(dict(handler.headers), status)
            assert main(command(service.url, "echo")) == 2
    printed = "".join(capsys.readouterr())
    assert '"authorization": "***"' in printed and "'authorization': '***'" in printed
    kept = [printed.encode(), pickle.dumps(model), *(path.read_bytes() for path in Path().rglob("*") if path.is_file())]
    assert not any(secret.encode() in content for content in kept for secret in (SECRET, SECRET[::-1]))


def test_credentials_in_other_places_are_refused_without_being_shown(monkeypatch, capsys):
    with Service("mlflow") as service:
        for url in (service.url.replace("//", "//me:s3cret@"), f"{service.url}?key=s3cret"):
            assert main(command(url, "run")) == 2
        assert main([*command(service.url, "run"), "--model.arguments.token=s3cret"]) == 2
        monkeypatch.setenv("ROBUSTEVAL_TOKEN", "s3cret\nmore")
        assert main(command(service.url, "run")) == 2
    printed = capsys.readouterr().err
    assert printed.count("ROBUSTEVAL_TOKEN") == 4 and "s3cret" not in printed
    assert not service.seen and not Path("run").exists()


def test_each_service_can_have_its_own_credentials(monkeypatch):
    monkeypatch.setenv("ROBUSTEVAL_TOKEN", "usual")
    monkeypatch.setenv("ROBUSTEVAL_TOKEN_STAGING", "other")
    with Service("png") as service:
        served(service, credentials="staging", parameters={"top": 1})(toy_images(1)[0])
    assert (service.seen[0].headers["Authorization"], service.seen[0].path) == (
        "Bearer other",
        "/predictions/toy?top=1",
    )


def test_neither_a_redirect_nor_a_proxy_is_followed(monkeypatch):
    with Service("png") as other, Service("png") as service:
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
            monkeypatch.setenv(name, other.root)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        service.meddle = lambda handler, _: handler.reply(b"", 307, {"Location": other.url})
        with pytest.raises(InputError, match="Redirects are not followed"):
            served(service)(toy_images(1)[0])
    assert (len(service.seen), other.seen) == (1, [])


def test_a_stored_url_is_never_called(capsys):
    with Service("mlflow") as service:
        assert main(command(service.url, "run", 2, 20)) == 0
        before, extend = len(service.seen), ["extend", "run", "--queries=40", "--out=more"]
        for arguments in (["verify", "run"], ["verify", "run", "--weights=w.pt"], extend, ["report", "run", "--jpeg"]):
            assert main(arguments) == 2
            assert "--model URL" in capsys.readouterr().err
        with pytest.raises(InputError, match="never called"):
            verify_run("run")
        assert len(service.seen) == before
        assert main([*extend, "--model", service.url]) == 0
    assert main(["verify", "more", "--model=tests.serving.toy.local"]) == 0


def test_a_comparison_takes_urls():
    with Service("oip") as first, Service("tf-serving") as second:
        command(first.url, "")
        models = {"first": {"source": first.url}, "second": {"source": second.url}}
        grid = {
            "data": {"source": "toy.npz", "count": 2},
            "models": models,
            "attacks": ["sparse-drift"],
            "queries": [20],
        }
        Path("grid.yaml").write_text(json.dumps(grid))
        assert main(["compare", "--config=grid.yaml", "--out=both"]) == 0
    one, other = (load_run(path.parent).records for path in Path("both").rglob("run.json"))
    assert one == other and first.rows and second.rows


@pytest.mark.parametrize("protocol", ["oip", "png"])
def test_check_takes_a_url_and_asks_little(protocol, capsys):
    with Service(protocol) as service:
        assert main(["check", *command(service.url, "run", 8, 4000)[1:]]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "100.0 % of 8 images" in printed and Path("run/check.html").is_file() and service.rows < 500
    assert f"This check took {service.rows} rows" in printed
