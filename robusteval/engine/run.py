"""The engine's entrance."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from robusteval.attacks.auto import takes_guides
from robusteval.attacks.base import Attack, Task
from robusteval.attacks.guidance.guide import Guide
from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.attacks.steps.networks import as_list, holding
from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.facts import ModelFacts
from robusteval.core.pixels import round_to_levels
from robusteval.engine.accelerate import accelerated
from robusteval.engine.batch import PlacedBatch, whole_test
from robusteval.engine.chunks import ChunkSize, default_rows
from robusteval.engine.finish import Requests, attack_and_confirm
from robusteval.engine.ledger import Ledger, curve_queries
from robusteval.engine.oracle import eval_mode
from robusteval.engine.overlap import scheduler_for
from robusteval.engine.replay import Journal
from robusteval.engine.result import FOUND, NO_TARGET_IMAGE, NOT_FOUND, UNCONFIRMED, AttackResult, Outcome
from robusteval.engine.scheduler import Job, Progress
from robusteval.engine.targets import image_seeds
from robusteval.errors import InputError
from robusteval.notes import warn
from robusteval.settings import Settings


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
    """`robusteval.run_attack` in plain torch, with the first release's arguments. It loads nothing by name."""
    chosen: dict[str, Any] = {"attack": attack, "queries": queries, "norm": norm, "quantize": quantize, "seed": seed}
    chosen |= {"epsilon": epsilon, "query_batch_size": query_batch_size, "accelerate": accelerate}
    search = functools.partial(attack_batch, pool=pool, progress=progress)
    return whole_test(
        search, model, images, labels, targets, {"indices": indices, "names": names, "starts": starts}, chosen
    )


def attack_batch(
    model: Model | ModelFacts,
    batch: Batch,
    settings: Settings,
    pool: Any = None,
    progress: Progress | None = None,
    journal: Journal | None = None,
) -> AttackResult:
    if (method := settings.method) is None:
        raise InputError(f"'{settings.attack}' is no label-only attack. Call robusteval.run_reference.")
    if settings.quantize == "queries" and method.needs_fine_steps:
        warn(
            "coarse-queries",
            f"{method.label} works in steps finer than one 8-bit level, so with quantize='queries' it overstates "
            f"the model's robustness. {DEFAULT_ATTACK} loses little to rounding.",
        )
    placed = PlacedBatch(model, batch, settings, pool)
    oracle, originals = placed.oracle, placed.originals
    timed = settings.query_batch_size == "timed"
    rows = int(0 if timed else settings.query_batch_size or 0) or default_rows(
        originals.shape[1:].numel(), oracle.device
    )
    networks = tuple(method.networks(tuple(originals.shape[1:])).values())
    with oracle.ready(), eval_mode(networks):
        method = _with_guides(method, placed) if len(batch) else method
        outcomes = placed.classify(rows, journal)
        if progress:
            progress(0, len(outcomes) * settings.queries)
        if len(outcomes) < len(batch):
            sample = round_to_levels(originals[: min(2, rows)]).to(oracle.dtype)
            fast_model = accelerated(oracle.model, "off" if oracle.is_randomised else settings.accelerate, sample)
            chunk = ChunkSize(rows, timed=timed)
            scheduler = scheduler_for(oracle.facts)(oracle, fast_model, chunk, originals, progress, journal)
            scheduler.run(_jobs(method, placed, outcomes))
        return placed.result(outcomes, curve_queries(settings.queries))


def _with_guides(attack: Attack, placed: PlacedBatch) -> Attack:
    """All images share each guide, and what it learns from the pool. Under a decision there are no classes to learn."""
    image, pool = placed.originals[0].clone(), None if placed.oracle.judge else placed.pool
    networks = as_list(attack.networks(tuple(image.shape)).get("guide"))
    if not (networks and takes_guides(attack) and all(map(callable, networks))):
        return attack
    guides = [
        own.as_guide(image, pool) if hasattr(own, "as_guide") else Guide(own, image, pool.pictures if pool else None)
        for own in networks
    ]
    return holding(attack, {"guide": guides})


def _jobs(attack: Attack, placed: PlacedBatch, outcomes: dict[int, Outcome]) -> Iterator[Job]:
    """One for each image that has no outcome yet. It adds its own as it ends."""
    for position in [at for at in range(len(placed.labels)) if at not in outcomes]:
        task = _task(placed, position)
        task.shares_work = attack.shares_work
        ledger = Ledger(placed.names[position], placed.labels[position], placed.target(position), task.budget)
        steps = attack_and_confirm(
            attack, task, ledger, randomised=placed.oracle.is_randomised, margin=placed.settings.margin
        )
        yield Job(position, task, ledger, _recorded(steps, attack, task, ledger, outcomes, position))


def _task(placed: PlacedBatch, position: int) -> Task:
    settings, image = placed.settings, placed.originals[position].clone()
    random = np.random.default_rng(image_seeds(settings.seed, placed.given.indices[position]))
    task: Task = Task(
        image=image,
        norm=settings.norm,
        targeted=placed.targeted,
        budget=settings.queries,
        epsilon=settings.epsilon,
        eight_bit=placed.eight_bit[position],
        rounded_queries=settings.quantize == "queries",
        generator=torch.Generator(image.device).manual_seed(int(random.integers(2**63))),
        random=random,
        pool=lambda: map(
            task.confined, placed.pool.candidates(image, placed.labels[position], placed.target(position))
        ),
        mask=None if placed.given.masks is None else placed.given.masks[position].to(image.device),
        label=placed.labels[position],
        target=placed.target(position),
    )
    if placed.given.starts is not None:
        start = task.confined(placed.given.starts[position].to(image))
        task.start = None if torch.allclose(start, image, atol=1e-6) else start
    return task


def _recorded(
    steps: Requests, attack: Attack, task: Task, ledger: Ledger, outcomes: dict[int, Outcome], position: int
) -> Requests:
    yield from steps
    status, reason = _verdict(attack, task, ledger)
    outcomes[position] = Outcome(
        status,
        reason,
        example=ledger.example,
        closest=ledger.closest,
        example_label=ledger.example_label if status == FOUND else -1,
        queries=ledger.charged,
        free_queries=ledger.free,
        first_success=ledger.first_within(task.limit),
        search=task.search if status == FOUND else "",
        guide=task.guide if status == FOUND else "",
        abstentions=ledger.abstentions,
        repeats=ledger.repeats,
        fooled_share=ledger.fooled_share,
        dense=task.dense,
        curve=ledger.curve(curve_queries(ledger.budget)),
    )


def _verdict(attack: Attack, task: Task, ledger: Ledger) -> tuple[str, str]:
    if ledger.example is not None:
        return FOUND, ""
    if task.best is not None and math.isfinite(task.limit):
        return NOT_FOUND, f"No example within ε was confirmed for image {ledger.name} in {ledger.charged} queries."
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
