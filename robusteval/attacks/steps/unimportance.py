"""The dimension-unimportance stage of Zhou et al.: make any dense example sparse."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.asking import ask, slices
from robusteval.core.pixels import lengths


def default_entries_per_trial(size: int, norm: str) -> int:
    """The paper's P: 10 up to CIFAR-10's size and 500 at ImageNet's; half that in L∞; fewer on tiny images."""
    entries = max(10, round(size * 500 / (3 * 224 * 224))) // (2 if norm == "linf" else 1)
    return max(1, min(entries, size // 16))


def drop_unimportant(task: Task, entries_per_trial: int, harmless_weight: float) -> Steps[None]:
    """Spend the rest of the budget on resetting as many entries of `task.best` as can be spared."""
    if task.best is None:
        return
    example = task.dense = task.result = task.best
    trials = task.remaining - math.ceil(math.log2(task.size + 1))
    if trials > 0:
        unimportance = yield from _score(task, example, trials, entries_per_trial, harmless_weight)
        yield from _threshold(task, example, unimportance)


def _score(task: Task, example: Tensor, trials: int, entries: int, harmless_weight: float) -> Steps[Tensor]:
    original, flat = task.image.flatten(), example.flatten()
    removed = _draw_entries(task, trials, entries)
    answers = []
    for chosen in removed.split(list(slices(task, trials))):
        masked = flat.repeat(len(chosen), 1).scatter_(1, chosen, original[chosen])
        answers.append((yield masked.view(-1, *example.shape)))
    harmless = torch.cat(answers).to(example.device)
    sizes = lengths((flat - original)[removed][:, None, None], task.norm)
    weights = trial_weights(sizes, harmless, harmless_weight)
    return torch.zeros_like(flat).index_add_(0, removed.flatten(), weights.repeat_interleave(removed.shape[1]))


def _draw_entries(task: Task, trials: int, entries: int) -> Tensor:
    """(trials, entries) indices, cut from shuffles so that no trial holds an entry twice."""
    allowed = task.open_entries()
    entries = min(entries, len(allowed))
    per_shuffle = len(allowed) // entries
    shuffles = [
        torch.randperm(len(allowed), generator=task.generator, device=task.image.device)[: per_shuffle * entries]
        for _ in range(math.ceil(trials / per_shuffle))
    ]
    return allowed[torch.cat(shuffles).view(-1, entries)[:trials]]


def trial_weights(sizes: Tensor, harmless: Tensor, harmless_weight: float) -> Tensor:
    """Large harmless removals count most for an entry, and small harmful ones most against it."""
    weights = torch.zeros_like(sizes)
    weights[harmless] = harmless_weight * _spread(sizes[harmless])
    weights[~harmless] = -_spread(-sizes[~harmless])
    return weights


def _spread(values: Tensor) -> Tensor:
    if len(values) == 0 or values.max() == values.min():
        return torch.ones_like(values)
    return (values - values.min()) / (values.max() - values.min())


def _threshold(task: Task, example: Tensor, unimportance: Tensor) -> Steps[None]:
    # Only the scores themselves can change the mask, so bisecting their ranks ends exactly, in log2(D) queries.
    thresholds = unimportance.unique()
    failing, passing = -1, len(thresholds) - 1
    while passing - failing > 1:
        middle = (failing + passing) // 2
        masked = torch.where(unimportance.view_as(example) > thresholds[middle], task.image, example)
        if (yield from ask(masked)):
            passing, task.result = middle, masked
        else:
            failing = middle
