"""The course of a drift attack after its start: sets of rounds, then the finish."""

from __future__ import annotations

import math
from collections.abc import Callable

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.trim import trim
from robusteval.attacks.drift.walker import Walker
from robusteval.attacks.steps.asking import distance_of, name_smallest, round_example

START_WEIGHT = 0.36
ROUNDS_PER_SET = 6
FINISH_BISECTIONS, TRIM_BISECTIONS = 8, 6
PRICE = {"l2": 1.011, "linf": 1.02}
"""The finish gives up this much distance for sparsity. In L2 the search itself has paid about as much."""
WORST_SPARSE_COST = 1.35


def drift(task: Task, walker: Walker, probes: Callable[[], int]) -> Steps[None]:
    """`probes` is asked for a round's size before each set, and may change the walker's source of them."""
    end = task.budget - min(18, task.budget // 12 + 2)
    total = end - task.spent
    # Counted anew for each set, since a search that is lost leaves its set unfinished.
    while (left := (end - task.spent) // (round_size := 1 + probes())) > 0:
        rounds = min(left, max(1, min(ROUNDS_PER_SET, task.budget // (12 * round_size))))
        all_rounds = total // round_size
        yield from walker.advance(rounds, round_size - 1, 1 - left / all_rounds, rounds / all_rounds)
        task.normal = walker.direction.view_as(task.image)


def finish(task: Task, walker: Walker, *, keep_adapts: bool) -> Steps[None]:
    """Find the smallest radius at which the sparse, rounded image is adversarial; then the fewest entries."""
    radii = (growth * walker.radius for growth in (1.05, 1.3, 1.8, 3, 8, 40))
    yield from name_smallest(task, walker.final_path(), 0.7 * walker.radius, radii, FINISH_BISECTIONS)
    sparse, closest = task.result, task.best
    too_far = sparse is not None and (yield from distance_of(task, sparse)) > WORST_SPARSE_COST * task.best_distance
    if closest is not None and (sparse is None or (too_far and keep_adapts)):
        # The search went astray after it had seen something better. A found example is never lost.
        if task.eight_bit:
            yield from round_example(task, closest, in_few_steps=True)
        else:
            task.result = closest
    if keep_adapts and task.result is not None:
        yield from trim(task, task.result, walker.direction, PRICE[task.norm], TRIM_BISECTIONS)


def scale(task: Task) -> float:
    """From 1 for a 28×28 grey image, or a smaller one, to 2 for four times its entries or more."""
    return min(2.0, max(1.0, math.sqrt(task.size / 784)))


def start_weight(task: Task) -> float:
    # The more entries there are, the less a start has in common with the boundary's normal.
    # But where they far outnumber the queries, drifting learns too little to replace it.
    return START_WEIGHT * max(1 / scale(task), min(1.0, 0.25 * math.sqrt(task.size / task.budget)))


def default_probes(task: Task) -> int:
    # Where queries abound, larger rounds cost no strength and save time.
    wanted = round(max(min(20, 0.45 * math.sqrt(task.budget)), task.budget / (64 * scale(task) ** 2)))
    probes = max(4, min(60, wanted, task.slice_rows - 1))
    return probes if probes < 30 else probes - probes % 15  # Whole blocks are mixed faster.
