"""`robusteval check`."""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any

from pytorch_lightning.cli import LightningArgumentParser
from torch.utils.data import Subset

from robusteval.checking.check import checked
from robusteval.checking.samples import sample_of
from robusteval.cli import terminal
from robusteval.cli.lightning import Command, with_configs_read
from robusteval.data.selection import candidates
from robusteval.data.sources import load_images
from robusteval.runs.outputs import Output

PAGE = "check.html"


class _Check(Command):
    """It reads the flags of `test`, and so finds the same folder."""

    def init_parser(self, **options: Any) -> LightningArgumentParser:
        about = "Look at the model and the images before a test: this takes the same flags, and writes only a page."
        return super().init_parser(**options | {"prog": "robusteval check", "description": about})


def check_command(arguments: list[str]) -> int:
    command = _Check("test", with_configs_read(arguments))
    Output(command.out, "check", [path for path in command.inputs if path.is_file()]).check(PAGE)
    data, module = command.config.data.as_dict(), command.model.to(command.trainer.strategy.root_device)
    options = {name: data[name] for name in inspect.signature(load_images).parameters if name in data}
    images = load_images(model=module.model, **options)
    # Not only the first `count`: a wrong convention shows more surely in a sample of the whole source.
    pool = candidates(images, data["offset"], data["indices"])
    sample, _ = sample_of(Subset(images, pool), None, module.model, None, data["seed"])
    sample = dataclasses.replace(sample, images=sample.images.to(module.device))
    count = min(data["count"] or len(pool), len(pool))
    total, most = (len(pool), count) if data["only_correct"] else (count, None)
    result = checked(module, sample, total, together=data["batch_size"], most=most)
    if result.seconds:
        result.seconds /= command.trainer.world_size
    if images.note:
        terminal.paragraph(images.note)
    print(f"\n{result}\n\nThe pictures, as the model gets them: {result.write(command.out / PAGE)}")
    return 0
