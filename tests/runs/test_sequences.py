"""Seeded sequences of commands, kills, changes and strangers' files, in three folders.

`SEQUENCES=50 pytest tests/runs/test_sequences.py` runs more of them.
"""

import os
import random
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from robusteval import load_run, verify_run
from robusteval.cli import main
from robusteval.engine.replay import Question
from robusteval.runs.journal import holds_answers

from ..toys import dark_and_light, read_summary

STRANGERS = ("config.yaml", "weights.pt", "last.ckpt", "report.html", "summary.md", "records.csv", "summary.json")
STRANGERS += ("table.csv", "notes.txt", "0/000000.png", "figures/mine.svg", "fit.json", "examples/mine.png")
BOUNDARIES = (0.5, 0.5075, 0.4925, 0.47)
world = None


class Scored(nn.Module):
    """The mean model. Its weight moves the boundary, and so does something that no fingerprint sees."""

    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(()))

    def forward(self, images):
        world.tick(rows=len(images))
        lead = images.double().flatten(1).mean(1) - world.boundary - self.shift.double()
        return torch.stack([-lead, lead], 1).float()


class Labelled(Scored):
    def forward(self, images):
        return super().forward(images).argmax(1)


class World:
    def __init__(self, seed):
        self.random, self.log = random.Random(seed), []
        self.source = self.random.choice(["Scored", "Labelled"])
        self.boundary, self.queries, self.fuse, self.is_searching, self.out = 0.5, 40, None, False, None
        self.users, self.owners, self.last, self.paid = {}, {}, None, Counter()
        self.save_weights(0.0)
        self.save_images(0)

    def save_weights(self, shift):
        self.shift = shift
        torch.save({"shift": torch.tensor(shift)}, "start.pt")
        self.users[Path("start.pt")] = Path("start.pt").read_bytes()

    def save_images(self, seed):
        self.data, (self.images, labels) = seed, dark_and_light(4, seed=seed)
        np.savez("toy.npz", images=self.images.numpy(), labels=labels.numpy())
        self.users[Path("toy.npz")] = Path("toy.npz").read_bytes()

    def tick(self, rows=0):
        """Before every call of the model, and whenever a file is written. A kill leaves the folder as it is then."""
        if self.fuse is not None:
            self.fuse -= 1 if rows else 3
            if self.fuse <= 0:
                self.fuse = None
                shutil.copytree(self.out, "at-the-kill", symlinks=True) if Path(self.out).exists() else None
                raise KeyboardInterrupt
        self.paid[self.out] += rows * self.is_searching

    def command(self, out, *arguments, kill=False):
        self.out, self.fuse = out, self.random.randrange(1, 170 if arguments[0] == "test" else 60) if kill else None
        self.log.append(f"{arguments} into {out}, fuse {self.fuse}")
        status, self.fuse = main([*arguments, f"--out={out}"] if arguments[0] != "report" else arguments), None
        if Path("at-the-kill").exists():
            shutil.rmtree(out)
            os.rename("at-the-kill", out)
        self.log[-1] += f": {status}"
        assert status in ((0, 2, 130) if kill else (0, 2))
        return status

    def settings(self, source):
        batch_size = self.random.choice([1, 2, 4]) if self.random.random() < 0.5 else 2
        model = [f"--model.source={__name__}.{source}", "--model.weights=start.pt", f"--model.queries={self.queries}"]
        return [*model, "--data.source=toy.npz", "--trainer.enable_progress_bar=false"], batch_size

    def holds_work(self, folder):
        is_fit = Path(folder, "last.ckpt").exists() and Path(folder, "last.ckpt") not in self.users
        return is_fit or any(Path(folder).glob("batches/[0-9]*.json")) or holds_answers(Path(folder))

    def work(self, folder, job, arguments, kill, may_be_refused=False):
        """A `job` is (kind, model, anything else that decides the results)."""
        owner, held = self.owners.get(folder), self.holds_work(folder)
        has_results = any(Path(folder).glob("batches/[0-9]*.json")) or (held and owner[0] == "fit")
        manifest = Path(folder, "run.json")
        before, paid = manifest.exists() and manifest.read_bytes(), self.paid[folder]
        status = self.command(folder, *arguments, kill=kill)
        if held and (owner[:2] != job[:2] or (has_results and owner != job)):
            assert status != 0 and self.paid[folder] == paid, "Stored work spoke for something else."
            return status
        is_free = not any(path.parts[0] == folder for path in self.users) and (owner or job)[0] == job[0]
        assert status != 2 or may_be_refused or not is_free, "The command was refused without cause."
        is_taken = manifest.exists() and manifest.read_bytes() != before
        if status == 0 or is_taken or (status == 130 and not held and (owner or job)[0] == job[0]):
            self.paid[folder] -= paid * (owner != job)
            self.owners[folder] = job
        return status

    def check_run(self, folder, spent_before=0):
        run, model = load_run(folder), globals()[self.source]()
        model.load_state_dict(torch.load("start.pt"))
        assert verify_run(folder, model) == [] and read_summary(folder)["median_l2"] == run.summary["median_l2"]
        for record in run.records:
            assert record.l2 >= 4 * abs(run.original(record.index).mean() - self.boundary - self.shift) - 1e-5
        # All but the clean predictions are asked through the journal.
        due = sum(record.queries + record.free_queries - 1 for record in run.records) - spent_before
        assert self.paid[folder] <= due, "A query was paid for twice."
        return run

    def test(self, folder, kill=False):
        self.last = self.test, folder
        arguments, batch_size = self.settings(self.source)
        job = ("run", (self.boundary, self.shift), self.data, self.queries)
        if self.work(folder, job, ["test", *arguments, f"--data.batch_size={batch_size}"], kill) == 0:
            run = self.check_run(folder)
            assert torch.equal(run.original(3), self.images[3]) and run.settings.queries == self.queries

    def fit(self, folder, kill=False):
        folder = "c" if self.random.random() < 0.7 else folder
        self.last = self.fit, folder
        arguments, own = self.settings("Scored")[0], Path(folder, "weights.pt")
        arguments = ["fit", *arguments, "--trainer.max_epochs=2", "--data.batch_size=2"]
        if own.exists() and self.random.random() < 0.3:
            before = own.read_bytes()
            assert self.command(folder, *arguments, f"--model.weights={own}") == 2 and own.read_bytes() == before
        elif self.work(folder, ("fit", (self.boundary, self.shift), self.data, self.queries), arguments, kill) == 0:
            assert torch.load(own)["shift"] == torch.load(f"{folder}/last.ckpt")["state_dict"]["model.network.shift"]

    def finished(self, besides=None):
        runs = [name for name, job in self.owners.items() if job[0] == "run" and name != besides]
        return [name for name in runs if Path(name, "run.json").exists() and load_run(name).complete]

    def extend(self, folder, kill=False):
        if runs := self.finished(besides=folder):
            self.last = self.extend, folder
            earlier = load_run(name := self.random.choice(runs))
            model, total = (self.boundary, self.shift), earlier.settings.queries + 30
            job, is_other = ("run", model, self.owners[name], total), self.owners[name][1] != model
            arguments = ["extend", name, f"--queries={total}", "--batch_size=2"]
            if is_other:
                assert self.command(folder, *arguments) == 2, "Another model's run was extended."
            elif self.work(folder, job, arguments, kill) == 0:
                self.check_run(folder, sum(record.queries for record in earlier.records))

    def export(self, folder):
        if runs := self.finished():
            name = self.random.choice(runs)
            if self.command(folder, "export", name) == 0:
                for record in load_run(name).records:
                    mean = np.mean(Image.open(f"{folder}/{record.label}/{record.index:06d}.png")) / 255
                    assert (mean - sum(self.owners[name][1])) * (1 - 2 * record.label) > -1e-7

    def report(self, folder):
        if self.command(folder, "report", folder) == 0 and (run := load_run(folder)).complete:
            assert f"{run.summary['median_l2']:.3f}" in Path(folder, "report.html").read_text(encoding="utf-8")

    def kill(self, folder):
        self.random.choice([self.test, self.test, self.test, self.extend, self.fit])(folder, kill=True)

    def resume(self, _):
        if self.last:
            self.last[0](self.last[1], kill=self.random.random() < 0.25)

    def change(self, _):
        """Half of the time to what it was at first, so that refused work is taken up again."""
        pick, what = self.random.choice, self.random.choice(["boundary", "boundary", "weights", "data", "queries"])
        self.boundary = pick(BOUNDARIES[1:]) if what == "boundary" else 0.5
        self.queries = 50 if what == "queries" else 40
        self.save_weights(2**-6 if what == "weights" else 0.0)
        self.save_images(int(what == "data"))
        self.log.append(f"another {what}")
        self.resume(None)
        if pick([True, False]):
            self.boundary, self.queries = 0.5, 40
            self.save_weights(0.0)
            self.save_images(0)
            self.log.append("as at first")

    def stranger(self, folder):
        path = Path(folder, self.random.choice(STRANGERS))
        if not (path.name in ("last.ckpt", "fit.json") and path.exists()):  # That would be the user's own damage.
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content := f"mine {len(self.log)}".encode())
            self.users[path] = content
            self.log.append(f"the user's {path}")

    def clear(self, folder):
        shutil.rmtree(folder, ignore_errors=True)
        self.users = {path: content for path, content in self.users.items() if path.parts[0] != folder}
        self.owners.pop(folder, None)
        self.paid[folder] = 0
        self.log.append(f"{folder} deleted")

    def step(self):
        weights = {"test": 2, "kill": 4, "resume": 4, "change": 4, "extend": 2, "fit": 1, "export": 1, "report": 1}
        weights |= {"stranger": 1.5, "clear": 2}
        getattr(self, self.random.choices(list(weights), weights.values())[0])(self.random.choice("aaabbc"))
        for path, content in list(self.users.items()):
            # A run's own table, written over by the user, is kept under another name.
            if kept := [other for other in path.parent.glob(f"{path.stem}-edited-*") if other.read_bytes() == content]:
                self.users[kept[0]] = self.users.pop(path)
                path = kept[0]
            assert path.read_bytes() == content, f"{path} has changed."


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(1, 1 + int(os.environ.get("SEQUENCES", "2"))))
def test_no_sequence_flatters_a_model_loses_a_file_or_pays_twice(seed, monkeypatch):
    ask, fsync = Question.__call__, os.fsync

    def asking(question):
        world.is_searching = True
        try:
            return ask(question)
        finally:
            world.is_searching = False

    monkeypatch.setattr(f"{__name__}.world", World(seed))
    monkeypatch.setattr(Question, "__call__", asking)
    monkeypatch.setattr(os, "fsync", lambda descriptor: world.tick() or fsync(descriptor))
    try:
        for _ in range(20):
            world.step()
    finally:
        print(*world.log, sep="\n")
