"""`run_attack`: the door above `models/`. What needs a file or the network is opened here and handed down."""

from __future__ import annotations

from typing import Any

from robusteval.attacks.base import Attack
from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.core.answers import Model
from robusteval.core.batch import checked_batch
from robusteval.core.facts import facts_of
from robusteval.engine.batch import with_notes
from robusteval.engine.result import AttackResult
from robusteval.engine.scheduler import Progress
from robusteval.engine.targets import listed_targets, target_setting
from robusteval.models.guides import attack_with_networks
from robusteval.settings import checked_settings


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
        labels: The true class of each image.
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
    facts = facts_of(model)
    batch = checked_batch(
        images, labels, indices=indices, names=names, targets=listed_targets(targets), starts=starts, mask=mask
    )
    settings = checked_settings(
        attack=attack,
        queries=queries,
        norm=norm,
        targets=target_setting(targets),
        quantize=quantize,
        seed=seed,
        epsilon=epsilon,
        query_batch_size=query_batch_size,
        accelerate=accelerate,
        margin=margin,
    ).suited_to(facts)
    return with_notes(lambda: attack_with_networks(facts, batch, settings, pool, progress), facts)
