"""`run_attack`: the engine's entrance."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robusteval.attacks.base import Attack, Task
from robusteval.attacks.registry import DEFAULT_ATTACK, make_attack, supported_norm
from robusteval.engine.accelerate import ACCELERATE_MODES, accelerated
from robusteval.engine.batch import Batch
from robusteval.engine.chunks import ChunkSize, default_rows
from robusteval.engine.finish import Requests, attack_and_confirm
from robusteval.engine.inputs import QUANTIZE_MODES, check_choice, check_count, check_epsilon, checked_images
from robusteval.engine.ledger import Ledger, curve_queries
from robusteval.engine.oracle import Model, eval_mode
from robusteval.engine.result import FOUND, NO_TARGET_IMAGE, NOT_FOUND, UNCONFIRMED, AttackResult, Outcome
from robusteval.engine.scheduler import Job, Progress, Scheduler
from robusteval.engine.targets import image_seeds
from robusteval.errors import InputError, RobustevalWarning
from robusteval.pixels import round_to_levels


def check_settings(
    queries: int, epsilon: float | None, quantize: str, batch_size: int | str | None, accelerate: str
) -> None:
    check_count(queries, "queries")
    check_epsilon(epsilon)
    check_choice(quantize, "quantize", QUANTIZE_MODES)
    check_choice(accelerate, "accelerate", ACCELERATE_MODES)
    if batch_size not in (None, "timed"):
        check_count(batch_size, "query_batch_size")


def run_attack(
    model: Model,
    images: Any,
    labels: Any,
    attack: str | Attack = DEFAULT_ATTACK,
    queries: int = 4000,
    norm: str | None = None,
    targets: Any = None,
    pool: Any = None,
    quantize: str = "auto",
    seed: int = 0,
    *,
    epsilon: float | None = None,
    indices: Any = None,
    names: list[str] | None = None,
    starts: Any = None,
    query_batch_size: int | str | None = None,
    accelerate: str = "auto",
    progress: Progress | None = None,
) -> AttackResult:
    """Attack a batch of images, seeing only the model's labels.

    Args:
        model: Any callable from (N, C, H, W) images in [0, 1] to logits or labels.
        images: (N, C, H, W), as floats in [0, 1] or uint8.
        labels: The true class of each image.
        attack: A name, a class path or a configured attack.
        queries: The most rows that the model is shown for one image, besides two free ones.
        norm: "l2", "linf" or "l0". By default L2, or the only norm that the attack has.
        targets: None for any wrong class, "random", one class for all, or one class per image.
        pool: Images to start from, or an (images, labels) pair. By default the call's other images.
        quantize: "auto" returns 8-bit examples for 8-bit images, "off" keeps floats, "queries" rounds every query.
        seed: With an image's index, it fixes all of that image's randomness.
        epsilon: The size of a fixed-ε attack's perturbation. Other attacks ignore it.
        indices: Each image's index in its data set. By default its position.
        names: What to call each image in messages.
        starts: Earlier examples to try first, like `images`. One that equals its original is ignored.
        query_batch_size: The most rows in a forward pass. By default it follows the image size; "timed" measures.
        accelerate: Search on a faster copy of the model: "auto" (known layers only), "on", "off" or "compile".
        progress: Called after each forward pass with the queries just spent and those given up unspent.
    """
    method = make_attack(attack)
    norm = supported_norm(method, norm, targeted=targets is not None)
    check_settings(queries, epsilon, quantize, query_batch_size, accelerate)
    if quantize == "queries" and method.needs_fine_steps:
        warnings.warn(
            f"{method.label} works in steps finer than one 8-bit level, so with quantize='queries' it overstates "
            f"the model's robustness. {DEFAULT_ATTACK} loses little to rounding.",
            RobustevalWarning,
            stacklevel=2,
        )
    batch = Batch(
        model, images, labels, targets=targets, pool=pool, quantize=quantize, seed=seed, indices=indices, names=names
    )
    oracle, originals = batch.oracle, batch.originals
    warm = _checked_starts(starts, originals)
    marks = curve_queries(int(queries))
    limit = None if query_batch_size in (None, "timed") else int(query_batch_size or 0)
    rows = limit or default_rows(originals.shape[1:].numel(), oracle.device)

    def jobs(outcomes: dict[int, Outcome]) -> Iterator[Job]:
        for position in [at for at in range(len(originals)) if at not in outcomes]:
            image, label, target = originals[position].clone(), batch.labels[position], batch.target(position)
            random = np.random.default_rng(image_seeds(seed, batch.indices[position]))
            task = Task(
                image=image,
                norm=norm,
                targeted=batch.targeted,
                budget=int(queries),
                epsilon=epsilon,
                eight_bit=batch.eight_bit[position],
                rounded_queries=quantize == "queries",
                generator=torch.Generator(oracle.device).manual_seed(int(random.integers(2**63))),
                random=random,
                pool=functools.partial(batch.pool.candidates, image, label, target),
                start=None if warm is None or torch.allclose(warm[position], image, atol=1e-6) else warm[position],
            )
            ledger = Ledger(batch.names[position], label, target, int(queries))
            yield Job(position, task, ledger, _recorded(method, task, ledger, marks, outcomes, position))

    with oracle.ready(), eval_mode(getattr(method, "surrogate", None)):
        outcomes = batch.classify(rows)
        if progress:
            progress(0, len(outcomes) * int(queries))
        if len(outcomes) < len(originals):
            sample = round_to_levels(originals[: min(2, rows)]).to(oracle.dtype)
            chunk = ChunkSize(rows, timed=query_batch_size == "timed")
            Scheduler(oracle, accelerated(model, accelerate, sample), chunk, originals, progress).run(jobs(outcomes))
        return batch.result(outcomes, norm, marks)


def _checked_starts(starts: Any, originals: Tensor) -> Tensor | None:
    if starts is None:
        return None
    checked = checked_images(starts, "starts").to(originals)
    if checked.shape != originals.shape:
        raise InputError(f"The starts have shape {tuple(checked.shape)}; give one per image, {tuple(originals.shape)}.")
    return checked


def _recorded(
    attack: Attack, task: Task, ledger: Ledger, marks: list[int], outcomes: dict[int, Outcome], position: int
) -> Requests:
    yield from attack_and_confirm(attack, task, ledger)
    status, reason = _verdict(attack, task, ledger)
    outcomes[position] = Outcome(
        status,
        reason,
        example=ledger.example,
        example_label=ledger.example_label if status == FOUND else -1,
        queries=ledger.charged,
        free_queries=ledger.free,
        first_success=ledger.improved_at[0] if ledger.improved_at else 0,
        dense=task.dense,
        curve=ledger.curve(marks),
    )


def _verdict(attack: Attack, task: Task, ledger: Ledger) -> tuple[str, str]:
    if ledger.example is not None:
        return FOUND, ""
    if task.best is not None:
        return UNCONFIRMED, f"The example for image {ledger.name} was no longer adversarial when checked again."
    if task.targeted and not attack.fixed_epsilon and ledger.charged >= sum(1 for _ in task.pool()):
        return NO_TARGET_IMAGE, (
            f"The pool has no image that the model puts in class {ledger.target}, the target of image {ledger.name}. "
            "Add one to the pool."
        )
    return (
        NOT_FOUND,
        f"No start, nor any other candidate, was adversarial for image {ledger.name} in {ledger.charged} queries.",
    )
