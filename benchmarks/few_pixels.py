"""Does training on a few pixels buy what dense examples and noise do not? Each arm fine-tunes the pretrained ResNet-20.

    python benchmarks/few_pixels.py train sparse dense noise --minutes 60
    python benchmarks/few_pixels.py judge
    python benchmarks/few_pixels.py reference

The arms get equal CPU time, which also drives the learning rate, so a faster machine takes more steps. They train in
bf16. `train` and `judge` resume. `reference` sets the L0 reference beside `sparse-evo` on the untouched model.
"""

import argparse
import json
import time
from pathlib import Path

import torch
from cases import load_case
from hardening import MODEL, ChannelsLast, print_table, with_interval
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.callbacks import ModelCheckpoint
from robusteval.callbacks import AdversarialTraining

from robusteval import ImageData, RobustnessModule, load_images, load_model, run_attack, run_reference
from robusteval.cli.process import keep_freed_memory
from robusteval.harness.recipe import one_cycle
from robusteval.metrics import median
from robusteval.verdict.statistics import median_interval, rate_interval, sign_test

ONE_STEP = {"attack": "gradient", "attack_options": {"steps": 1, "bf16": True}}
ARMS = {
    "sparse": ONE_STEP | {"norm": "l0", "epsilon": 60},
    "trades": ONE_STEP | {"norm": "l0", "epsilon": 60, "loss": "trades", "soft_labels": True, "noise_pixels": 120},
    "dense": {"attack": "gradient", "epsilon": 0.5, "attack_options": {"steps": 2, "keep": 1.0, "bf16": True}},
    "noise": {"attack": "noise", "norm": "l0", "epsilon": 120},
}
PIXELS, JUDGED_TOGETHER = 20, 50


class Clocked(RobustnessModule):
    """It trains for so many seconds of CPU time, over however many starts."""

    def __init__(self, seconds):
        super().__init__(load_model(**MODEL))
        self.seconds, self.spent = seconds, 0.0

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), 0.003, weight_decay=0, fused=True)
        cycle = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: one_cycle(self.spent / self.seconds))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def on_train_start(self):
        self.began = time.process_time() - self.spent

    def on_train_batch_end(self, *_):
        self.spent = time.process_time() - self.began
        self.trainer.should_stop = self.spent >= self.seconds

    def on_save_checkpoint(self, checkpoint):
        checkpoint["spent"] = self.spent

    def on_load_checkpoint(self, checkpoint):
        self.spent = checkpoint["spent"]


def train(options):
    for arm in options.arms:
        if (folder := options.out / arm).joinpath("weights.pt").is_file():
            continue
        seed_everything(0)
        module, last = Clocked(60 * options.minutes), folder / "last.ckpt"
        examples = AdversarialTraining(**ARMS[arm], share=0.75, ramp_epochs=1)
        trainer = Trainer(
            accelerator="cpu",
            precision="bf16-mixed",
            max_epochs=-1,
            limit_train_batches=200,
            callbacks=[examples, ChannelsLast(), ModelCheckpoint(folder, last.stem, enable_version_counter=False)],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        data = ImageData("cifar10", augment=True, val_count=0)
        trainer.fit(module, datamodule=data, ckpt_path=last if last.is_file() else None, weights_only=True)
        torch.save(module.model.network.state_dict(), folder / "weights.pt")
        print(f"{arm}: {trainer.global_step} steps in {module.spent / 60:.1f} CPU minutes", flush=True)


def stacked(model, positions):
    source = load_images("cifar10", model)
    items = [source[position] for position in positions]
    return torch.stack([item["image"] for item in items]), torch.tensor([item["label"] for item in items])


def judged(model, images, labels, first, options):
    """Whether each image is right, survives the reference, and survives `sparse-evo` as well."""
    effort = {"steps": options.steps, "restarts": options.restarts, "enough": PIXELS}
    reference = run_reference(model, images, labels, "l0", **effort)
    survives = reference.attacked & (reference.l0 > PIXELS)
    both, rows = survives.clone(), survives.nonzero()[:, 0]
    if len(rows):
        own = {"indices": first + rows, "pool": (images, labels)}
        both[rows] = run_attack(model, images[rows], labels[rows], "sparse-evo", options.queries, **own).l0 > PIXELS
    return torch.stack([reference.attacked, survives, both], 1).tolist()


def outcomes(folder, options):
    model = load_model(**MODEL | {"weights": str(folder / "weights.pt")})
    path = folder / f"judged-{options.steps}-{options.restarts}-{options.queries}.json"
    done = json.loads(path.read_text()) if path.is_file() else []
    images, labels = stacked(model, range(options.images))
    for first in range(len(done), options.images, JUDGED_TOGETHER):
        part = slice(first, first + JUDGED_TOGETHER)
        path.write_text(json.dumps(done := done + judged(model, images[part], labels[part], first, options)))
    return torch.tensor(done[: options.images])


def rate(flags):
    return with_interval(100 * flags.float().mean(), rate_interval(int(flags.sum()), len(flags)))


def judge(options):
    arms = {arm: outcomes(options.out / arm, options) for arm in ARMS if (options.out / arm / "weights.pt").is_file()}
    header = ["Arm", "Clean %", f"Survive {PIXELS} pixels of the reference", "And of `sparse-evo`"]
    print_table([header, *([arm, *map(rate, flags.T)] for arm, flags in arms.items())])
    for arm in [arm for arm in arms if arm != "sparse" and "sparse" in arms]:
        one, other = arms["sparse"][:, 2].double(), arms[arm][:, 2].double()
        lost, won, p_value = sign_test(one, other)
        lead, error = 100 * (one - other).mean(), 196 * (one - other).std() / len(one) ** 0.5
        print(f"sparse over {arm}: {lead:.1f} ± {error:.1f} points ({won} images against {lost}; p = {p_value:.1g})")


def reference(options):
    case = load_case("cifar10", options.images)
    ours = run_reference(case.model, case.images, case.labels, "l0").l0
    theirs = run_attack(case.model, case.images, case.labels, "sparse-evo", 4000, pool=case.pool).l0
    for name, counts in (("reference", ours), ("sparse-evo", theirs)):
        print(f"{name}: median {with_interval(float(median(counts)), median_interval(counts))}")
    print(f"The reference needs fewer pixels on {(ours < theirs).sum()} images, and more on {(ours > theirs).sum()}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for work in (train, judge, reference):
        own = commands.add_parser(work.__name__)
        own.set_defaults(work=work)
        own.add_argument("--out", type=Path, default=Path("runs/few-pixels"))
    commands.choices["train"].add_argument("arms", nargs="+", choices=ARMS)
    commands.choices["train"].add_argument("--minutes", type=float, default=60, help="of CPU time, for each arm")
    add = commands.choices["judge"].add_argument
    add("--images", type=int, default=200)
    add("--steps", type=int, default=100, help="of the reference")
    add("--restarts", type=int, default=10)
    add("--queries", type=int, default=4000, help="of sparse-evo, on the images that survive the reference")
    commands.choices["reference"].add_argument("--images", type=int, default=100)
    options = parser.parse_args()
    keep_freed_memory()
    options.work(options)


if __name__ == "__main__":
    main()
