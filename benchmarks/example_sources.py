"""What a training example costs and what it is worth, by its source, on the pretrained ResNet-20.

The worth is the fall of the true class's lead in logits when the perturbation is scaled to L2 = 1.
"""

import argparse
import time

import torch
from replay import cifar, resnet20

from robusteval import run_attack
from robusteval.core.perturbations import largest_entries, scaled_to
from robusteval.whitebox.sparse import sparse_gradient_examples

SOURCES = ["noise:0", "sparse-drift:100", "sparse-drift:300", "guided-drift:8", "guided-drift:30", "gradient:3"]


def perturbations(model, images, labels, source, effort):
    if source == "noise":
        return largest_entries(torch.randn_like(images), 0.15)
    if source == "gradient":
        return sparse_gradient_examples(model, images, labels, 1.0, steps=effort) - images
    return run_attack(model, images, labels, source, effort, quantize="off").adversarial - images


@torch.no_grad()
def lead(model, images, labels):
    scores = model(images)
    return scores.gather(1, labels[:, None])[:, 0] - scores.scatter(1, labels[:, None], -torch.inf).amax(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=16)
    parser.add_argument("sources", nargs="*", default=SOURCES, help="NAME:QUERIES, or gradient:STEPS")
    options = parser.parse_args()
    torch.manual_seed(0)
    model, (images, labels) = resnet20(), cifar("train", 0, options.images)
    print("| Source | CPU seconds an image | Fall of the lead |\n| --- | --- | --- |")
    for source, effort in (entry.split(":") for entry in options.sources):
        perturbations(model, images[:1], labels[:1], source, 1)  # A guide is loaded only once.
        began = time.process_time()
        delta = perturbations(model, images, labels, source, int(effort))
        seconds = (time.process_time() - began) / len(images)
        falls = lead(model, images, labels) - lead(model, images + scaled_to(delta, images, 1.0, "l2"), labels)
        error = falls.std() / len(falls) ** 0.5
        print(f"| {source}, {effort} | {seconds:.3f} | {falls.mean():.1f} ± {error:.1f} |", flush=True)


if __name__ == "__main__":
    main()
