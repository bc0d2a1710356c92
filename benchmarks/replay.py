"""Two ways to replay a stored perturbation under crop and flip, on the pretrained ResNet-20.

Each image is attacked once, and both ways train on the same perturbations: "after" augments the perturbed image
anew at every visit, and "own view" shows it as it was attacked. Clean rows are augmented anew in both.
"""

import argparse
import copy
import time

import numpy as np
import torch
import torch.nn.functional as F
from torchvision.transforms import v2

from robusteval import load_model, run_attack, run_reference
from robusteval.core.perturbations import scaled_to

AUGMENT = v2.Compose([v2.RandomCrop(32, padding=4), v2.RandomHorizontalFlip()])


def resnet20():
    statistics = {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}
    return load_model("robusteval.models.ResNet20", "data/weights/cifar10_resnet20.safetensors", **statistics)


def cifar(split, start, count):
    stored = np.load(f"data/cifar10/{split}.npz")
    images, labels = (torch.from_numpy(stored[key][start : start + count]) for key in ("images", "labels"))
    return images.permute(0, 3, 1, 2).contiguous() / 255, labels.long()


def augmented(images):
    return torch.stack([AUGMENT(image) for image in images])


def tuned(model, images, labels, examples, way, seed, epochs):
    torch.manual_seed(seed)
    model = copy.deepcopy(model).train()
    optimizer = torch.optim.AdamW(model.parameters(), 4e-4, weight_decay=0)
    for epoch in range(epochs):
        optimizer.param_groups[0]["lr"] = 4e-4 * (1 - epoch / epochs)
        for rows in torch.randperm(len(images)).split(50):
            clean, perturbed = rows.chunk(2)
            shown, also_shown = augmented(images[clean]), augmented(examples[perturbed])
            batch = torch.cat([shown, also_shown if way == "after" else examples[perturbed]])
            optimizer.zero_grad()
            F.cross_entropy(model(batch), labels[rows]).backward()
            optimizer.step()
    return model.eval()


def judged(model, images, labels, count):
    with torch.no_grad():
        accuracy = 100 * torch.cat([model(part) for part in images.split(100)]).argmax(1).eq(labels).float().mean()
    result = run_reference(model, images[:count], labels[:count], steps=20, classes=2, restarts=0)
    return accuracy.item(), result.l2.masked_fill(~result.attacked, torch.nan)


def log_ratio(distances, others):
    logs = (distances / others).log()
    logs = logs[logs.isfinite()]
    return f"by a mean log ratio of {logs.mean():.3f} ± {logs.std() / len(logs) ** 0.5:.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("images", 500), ("queries", 100), ("epochs", 6), ("seeds", 2), ("judged", 60)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    model = resnet20()
    (images, labels), held_out = cifar("train", 0, options.images), cifar("test", 1000, 1000)
    accuracy, start = judged(model, *held_out, options.judged)
    print(f"start: accuracy {accuracy:.1f}, median {start.nanmedian():.4f}", flush=True)
    began = time.process_time()
    found = run_attack(model, images, labels, queries=options.queries, quantize="off", accelerate="on").adversarial
    print(f"{(time.process_time() - began) / len(images):.2f} CPU seconds an attack", flush=True)
    examples = images + scaled_to(found - images, images, 1.0, "l2")
    for seed in range(options.seeds):
        by_way = {}
        for way in ("after", "own view"):
            trained = tuned(model, images, labels, examples, way, seed, options.epochs)
            accuracy, distances = judged(trained, *held_out, options.judged)
            by_way[way] = distances
            figures = f"accuracy {accuracy:.1f}, median {distances.nanmedian():.4f}"
            print(f"seed {seed}, {way}: {figures}, over the start {log_ratio(distances, start)}", flush=True)
        print(f"seed {seed}: own view over after {log_ratio(by_way['own view'], by_way['after'])}", flush=True)


if __name__ == "__main__":
    main()
