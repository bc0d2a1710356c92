"""The served model's local twin, and its images."""

import numpy as np
import torch

from robusteval import load_model, run_attack

from .numpy_model import NAMES, SHAPE, scores

QUICK = {"backoff": 0.002}
FIELDS = ("adversarial", "found", "queries", "free_queries", "first_success", "adversarial_labels", "l2", "curve")


def local(images):
    return torch.from_numpy(scores(images.numpy()))


def toy_images(count=4):
    images = torch.randint(256, (count, *SHAPE), generator=torch.Generator().manual_seed(0)) / 255
    return images, local(images).argmax(1)


def served(service, classes=NAMES, **arguments):
    return load_model(service.url, arguments=QUICK | arguments, classes=classes)


def same_result(first, second):
    return first.found.all() and all(torch.equal(getattr(first, name), getattr(second, name)) for name in FIELDS)


def attacked(model, count=4, queries=50, **settings):
    return run_attack(model, *toy_images(count), queries=queries, **settings)


def command(source, out, count=4, queries=50):
    images, labels = toy_images(count)
    np.savez("toy.npz", images=(images * 255).round().byte().permute(0, 2, 3, 1).numpy(), labels=labels.numpy())
    model = [f"--model.source={source}", f"--model.queries={queries}", f"--model.classes=[{','.join(NAMES)}]"]
    return ["test", *model, "--data.source=toy.npz", "--trainer.enable_progress_bar=false", f"--out={out}"]
