"""Run by test_processes.py. Lightning starts this script again as the second rank; both must pass every check."""

from pathlib import Path

import torch
from robusteval.callbacks import AdversarialTraining, RobustnessMonitor

from robusteval import RobustnessModule
from robusteval.harness.plan import gather
from robusteval.metrics import MedianL2, UnattackedPixels
from robusteval.runs.findings import read_findings
from tests.toys import Mean, Spy, dark_and_light, loader_of, quiet_trainer, read_summary, saved_run, stateful

DDP = {"devices": 2, "strategy": "ddp"}


def resumed_rows():
    """By rank, without the rows with which the first asks whether the model is still the same."""
    spy, before = Spy(Mean()), read_findings(Path("run")).recheck_rows
    saved_run("run", spy, dark_and_light(5), 1, trainer=DDP)
    first, second = gather(spy.count)
    rows = [first - (read_findings(Path("run")).recheck_rows - before), second]
    return gather(rows)[0]


def main():
    assert all(resumed_rows())
    rank, unbroken = torch.distributed.get_rank(), read_summary("run")
    if rank == 0:
        Path("run/examples/000003.png").unlink()
    gather(None)
    assert sorted(map(bool, resumed_rows())) == [False, True]
    assert resumed_rows() == [0, 0]
    assert read_summary("run") == unbroken

    originals = torch.zeros(1, 1, 1, 1)
    uneven, one_sided = MedianL2(), UnattackedPixels()
    for index, distance in [(0, 9.0)] if rank else [(0, 9.0), (1, 1.0), (2, 2.0)]:
        uneven.update(originals + distance, originals, indices=torch.tensor([index]))
    if rank:
        one_sided.update(originals + 1, originals)
    assert (uneven.compute(), one_sided.compute()) == (2, 0)

    torch.manual_seed(0)
    training, loader = AdversarialTraining(queries=30, epsilon=0.3, share=1), loader_of(*dark_and_light(16))
    trainer = quiet_trainer(max_epochs=3, callbacks=[training, RobustnessMonitor(queries=30, count=4)], **DDP)
    trainer.fit(RobustnessModule(stateful(), learning_rate=0.05), loader, loader)
    stored = gather(set(training.store.state_dict()["keys"]))
    assert stored[0] == stored[1] != set()
    assert len(set(gather(float(trainer.callback_metrics["val_median_l2"])))) == 1

    options = {"loss": "trades", "soft_labels": True, "noise_pixels": 2}
    training, module = AdversarialTraining("gradient", 1, "auto", "l0", **options), RobustnessModule(stateful())
    quiet_trainer(max_epochs=2, callbacks=[training], **DDP).fit(module, loader)
    assert len(training.soft_labels.store) == 16
    assert len(set(gather((training.epsilon, module.model[0].weight.sum().item())))) == 1
    Path(f"passed-{rank}").touch()


if __name__ == "__main__":
    main()
