"""`run_attack` and `evaluate`: the two calls that most Python users need."""

from __future__ import annotations

import dataclasses
import inspect
import os
from typing import TYPE_CHECKING, Any

from robusteval.attacks.base import Attack
from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.checks import check_count
from robusteval.core.facts import ModelFacts
from robusteval.engine.batch import blind_note, whole_test
from robusteval.engine.pool import as_pool
from robusteval.engine.result import AttackResult
from robusteval.engine.scheduler import Progress
from robusteval.errors import InputError, choices
from robusteval.models.guides import attack_with_networks, with_loaded_networks
from robusteval.models.loading import load_model
from robusteval.notes import collecting, tell
from robusteval.settings import Settings
from robusteval.verdict.attacker import notes_on_winners

if TYPE_CHECKING:
    from robusteval.verdict.judge import Verdict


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
    margin: float | None = None,
    mask: Any = None,
) -> AttackResult:
    """Attack a batch of images, seeing only the model's labels.

    Args:
        model: Any callable from (N, C, H, W) images in [0, 1] to logits or labels.
        images: (N, C, H, W), as floats in [0, 1] or uint8.
        labels: The true class of each image. Not used for a model with `fooled`.
        attack: A name, a class path or a configured attack.
        queries: The most rows that the model is shown for one image, besides two free ones.
        norm: "l2", "linf" or "l0". By default L2, or the only norm that the attack has.
        targets: None for any wrong class, "random", one class for all, or one class per image.
        pool: Images to start from, or an (images, labels) pair. By default the call's other images.
        quantize: "auto" returns 8-bit examples for 8-bit images, "off" keeps floats, "queries" rounds every query.
        seed: With an image's index, it fixes all of that image's randomness.
        epsilon: The size that `auto` tries to get within, or that of a fixed-ε attack. Other attacks ignore it.
        indices: Each image's index in its data set. By default its position.
        names: What to call each image in messages.
        starts: Earlier examples to try first, like `images`. One that equals its original is ignored.
        query_batch_size: The most rows in a forward pass. By default it follows the image size; "timed" measures.
        accelerate: Search on a faster copy of the model: "auto" (known layers only), "on", "off" or "compile".
        progress: Called after each forward pass with the queries just spent and those given up unspent.
        margin: Lengthen each example by this share, such as 0.02, so that it holds at a lower precision too.
        mask: Boolean, true where an image may change. It broadcasts to (N, C, H, W).
    """
    chosen: dict[str, Any] = {"attack": attack, "queries": queries, "norm": norm, "quantize": quantize, "seed": seed}
    chosen |= {"epsilon": epsilon, "query_batch_size": query_batch_size, "accelerate": accelerate, "margin": margin}
    given = {"indices": indices, "names": names, "starts": starts, "mask": mask}

    def search(facts: ModelFacts, batch: Batch, settings: Settings) -> AttackResult:
        if settings.method is None:
            return attack_with_networks(facts, batch, settings)  # It names the function to call instead.
        shape, given_pool = tuple(batch.images.shape[1:]), None if pool is None else as_pool(pool)
        pictures = given_pool or as_pool((batch.images, batch.labels))
        method, guides = with_loaded_networks(settings.method, facts.model, shape, pictures)
        result = attack_with_networks(facts, batch, dataclasses.replace(settings, method=method), given_pool, progress)
        winners = [guide for guide, found in zip(result.guide or (), result.found.tolist(), strict=True) if found]
        tell(*(notes_on_winners(winners, guides) if guides else blind_note(shape, settings.norm)))
        return result

    return whole_test(search, model, images, labels, targets, given, chosen)


def evaluate(
    model: Model | str | os.PathLike[str],
    images: Any,
    labels: Any = None,
    attack: str | Attack = "auto",
    queries: int = 1000,
    norm: str | None = None,
    targets: Any = None,
    pool: Any = None,
    quantize: str = "auto",
    seed: int = 0,
    *,
    epsilon: float | None = None,
    count: int | None = 100,
    out: str | os.PathLike[str] | None = None,
    reference: bool | str = "short",
    batch_size: int = 64,
    indices: Any = None,
    names: list[str] | None = None,
    progress: bool = True,
    **settings: Any,
) -> Verdict:
    """Test a model in one call, and say how far to trust the result.

    Arguments that `run_attack` has too mean the same here.

    Args:
        model: A callable from images to logits or labels, or a source that `load_model` takes.
        images: A tensor or an array, a data set, a loader, or a source that `load_images` takes, such as a folder.
        labels: One class for each image of a tensor. Without labels, the model's own predictions stand in.
        count: How many images to attack, with the classes taking turns. None takes all.
        out: A run folder to write, with the examples and a report; or to resume.
        reference: The gradient search that checks the attack: "short", "short-all", True for the full one, or False.
        batch_size: Images attacked together.
        progress: Show a progress bar.
        settings: Other arguments of `RobustnessModule`, such as `mask`, `margin`, `attack_options`, `mean` and `std`.
    """
    # Imported here, so that `run_attack` does not wait for Lightning.
    from robusteval.harness.sampling import loader_across_classes
    from robusteval.harness.testing import tested
    from robusteval.module import RobustnessModule

    check_count(batch_size, "batch_size")
    if count is not None:
        check_count(count, "count")
    if unknown := set(settings) - set(known := inspect.signature(RobustnessModule).parameters):
        raise InputError(f"`evaluate` has no argument '{min(unknown)}'. {choices(min(unknown), known)}")
    network: Any = load_model(os.fspath(model)) if isinstance(model, (str, os.PathLike)) else model
    module = RobustnessModule(
        network, attack, queries, epsilon, norm, targets, quantize, seed, pool=pool, reference=reference, **settings
    )
    labels = None if module.settings.decision else labels
    with collecting() as notes:
        loader = loader_across_classes(
            module.model, images, labels, count, batch_size, seed, indices=indices, names=names
        )
    module.notes += notes
    return tested(module, loader, count, out, progress=progress, may_move=network is not model)
