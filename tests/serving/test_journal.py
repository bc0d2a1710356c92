import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from robusteval import InputError, RobustevalWarning
from robusteval.cli import main
from robusteval.engine.replay import row_keys
from robusteval.runs.findings import read_findings
from robusteval.runs.journal import FileJournal

from ..toys import dark_and_light, saved_run
from .servers import Service
from .toy import command

IMAGES = dark_and_light(4)


def apart(folder):
    """The rows that are no queries."""
    findings = read_findings(Path(folder))
    return findings.check_rows + findings.recheck_rows


class Frail(nn.Module):
    """The mean model. It stops after `calls`, and its boundary is in no weight that a fingerprint would cover."""

    def __init__(self, calls=None, boundary=0.5):
        super().__init__()
        self.calls, self.boundary, self.batches = calls, boundary, []

    def forward(self, images):
        if len(self.batches) == self.calls:
            raise OSError("stopped")
        self.batches.append(images.clone())
        lead = images.double().flatten(1).mean(1) - self.boundary
        return torch.stack([-lead, lead], 1)

    @property
    def rows(self):
        return sum(map(len, self.batches))


def last_pass(model):
    """Of the search. Confirmations and witnesses come alone."""
    return max(at for at, rows in enumerate(model.batches) if len(rows) > 1)


def stopped(calls, **settings):
    with pytest.raises(OSError, match="stopped"):
        saved_run("run", model := Frail(calls), IMAGES, **settings)
    return model


@pytest.mark.parametrize("attack", ["sparse-drift", "sign-opt", "boundary"])
def test_a_resumed_run_asks_only_what_is_left_in_the_same_passes(attack):
    whole = saved_run("whole", unbroken := Frail(), IMAGES, attack=attack, query_batch_size=7)
    first = stopped(last_pass(unbroken) - 2, attack=attack, query_batch_size=7)
    resumed = saved_run("run", second := Frail(), IMAGES, attack=attack, query_batch_size=7)
    assert resumed.records == whole.records
    left = len(unbroken.batches) - first.calls
    assert all(map(torch.equal, second.batches[-left:], unbroken.batches[-left:]))
    assert first.rows + second.rows - apart("run") == unbroken.rows - apart("whole")
    assert not Path("run/journal").exists()


def test_the_batch_size_may_change_and_confirmations_are_kept():
    whole = saved_run("whole", unbroken := Frail(), IMAGES)
    first = stopped(last_pass(unbroken) + 2)
    assert saved_run("run", second := Frail(), IMAGES, batch_size=3).records == whole.records
    assert first.rows + second.rows - apart("run") == unbroken.rows - apart("whole")


def test_without_witnesses_a_few_originals_of_a_large_batch_are_asked_again():
    images, labels = dark_and_light(12)
    labels[9] = 1 - labels[9]
    whole = saved_run("whole", unbroken := Frail(), (images, labels), batch_size=12)
    with pytest.raises(OSError, match="stopped"):
        saved_run("run", first := Frail(last_pass(unbroken)), (images, labels), batch_size=12)
    shutil.rmtree("run/witnesses")
    assert saved_run("run", second := Frail(), (images, labels), batch_size=12).records == whole.records
    assert first.rows + second.rows - apart("run") == unbroken.rows - apart("whole") + 4


def test_other_candidates_are_asked_live():
    stopped(25)
    assert saved_run("run", Frail(), IMAGES, seed=1).records == saved_run("whole", Frail(), IMAGES, seed=1).records


def test_an_edited_model_is_refused_and_without_witnesses_its_journal_is_dropped():
    stopped(30)
    with pytest.raises(InputError, match="another model: its score"):
        saved_run("run", Frail(boundary=0.49), IMAGES)
    shutil.rmtree("run/witnesses")
    with pytest.warns(RobustevalWarning, match="journal is dropped"):
        resumed = saved_run("run", Frail(boundary=0.45), IMAGES)
    assert resumed.records == saved_run("whole", Frail(boundary=0.45), IMAGES).records


def test_a_damaged_end_is_passed_over():
    stopped(30)
    (path,) = Path("run/journal").iterdir()
    content = bytearray(path.read_bytes()[:-21])
    content[-100:-40] = np.random.default_rng(0).bytes(60)
    path.write_bytes(content + bytes(64))
    assert saved_run("run", Frail(), IMAGES).records == saved_run("whole", Frail(), IMAGES).records


def test_each_answer_is_given_once_and_in_order(tmp_path):
    for labels in ([4, 5], [6, 7]):
        journal = FileJournal(tmp_path)
        journal.note(np.array([9, -3]), np.array(labels, np.float32))
        journal.close()
    recalled = FileJournal(tmp_path).recall(np.array([9, 9, 9, 1, -3]))
    np.testing.assert_array_equal(recalled, [4, 6, np.nan, np.nan, 5])


def test_keys_tell_rows_apart_whatever_the_batch():
    flips = torch.eye(3072).view(-1, 3, 32, 32)[:600]
    rows = torch.cat([flips, 1 - flips, flips * torch.tensor(1.0).nextafter(torch.tensor(0.0))])
    keys = row_keys(rows)
    assert len(set(keys)) == len(rows)
    assert row_keys(rows[5:9].contiguous(memory_format=torch.channels_last)).tolist() == keys[5:9].tolist()


@pytest.mark.parametrize("protocol", ["oip", "png"])
def test_an_outage_loses_no_answer(protocol, capsys):
    def asked(out, limit=None):
        answers = []

        def meddle(handler, images):
            with service.lock:
                if len(answers) != limit:
                    return answers.append(len(images))
            return handler.reply(b"", 503)

        service.meddle = meddle
        status = main([*command(service.url, out, queries=30), "--model.arguments.retries=0"])
        return status, sum(answers)

    with Service(protocol) as service:
        (_, whole), (status, before), (_, after) = asked("whole"), asked("run", 60), asked("run")
    assert status == 1 and "run the same command again" in capsys.readouterr().err
    assert Path("run/records.csv").read_bytes() == Path("whole/records.csv").read_bytes()
    assert before + after - apart("run") == whole - apart("whole")


def test_a_service_that_has_changed_gets_no_old_verdict(capsys):
    with Service("oip") as service:
        arguments = command(service.url, "run", 2, 20)
        assert main(arguments) == 0
        rows, model, service.version = service.rows, service.model, "2"
        assert main(arguments) == 2
        assert "as version 1 and as version 2" in capsys.readouterr().err
        service.version, service.model = "1", lambda images: model(images * 0.95)
        assert main(arguments) == 2
        assert "another model" in capsys.readouterr().err and service.rows - rows < 10
