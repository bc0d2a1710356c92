"""Attacks ask for work, and the engine does like requests together."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import torch

from robusteval import run_attack
from robusteval.attacks import Attack, SparseDrift
from robusteval.attacks.steps import ask
from robusteval.attacks.steps.rows import norms, totals
from robusteval.attacks.work import Own, batched, batched_holding
from robusteval.engine.workshop import WORK_VALUES

from ..toys import Mean, Spy, dark_and_light

SHAPE = (1, 4, 4)


def mean_model(images):
    return (images.mean((1, 2, 3)) > 0.5).long()


def attacked(attack, count=5, queries=20):
    return run_attack(mean_model, *dark_and_light(count, SHAPE), attack, queries)


def asking_for(work):
    """An attack that has `work` invert its image."""

    @dataclass(frozen=True, kw_only=True)
    class Inverting(Attack):
        shares_work = True

        def search(self, task):
            own = task.image.sum().item()
            inverse, echo = yield from work(task, task.image, 1.0, np.array([own]), Own(own), "shared")
            assert echo == own
            assert torch.equal(inverse, 1 - task.image)
            yield from ask(inverse)

    return Inverting()


def inverting(sizes, most=99):
    def invert(images, ones, arrays, owns, shared):
        if len(images) > most:
            raise RuntimeError("out of memory")
        sizes.append(len(images))
        assert (shared, arrays[:, 0].tolist()) == ("shared", owns)
        return ones[..., None, None] - images, owns

    return invert


def test_like_requests_are_one_call_and_each_image_gets_its_own_row():
    sizes = []
    assert attacked(asking_for(batched(inverting(sizes)))).found.all()
    assert sizes == [5]


def test_a_call_holds_no_more_images_than_its_memory_allows():
    sizes = []
    attacked(asking_for(batched_holding(lambda *_: WORK_VALUES // 2)(inverting(sizes))))
    assert sizes == [2, 2, 1]


def test_work_that_fails_in_a_batch_is_done_alone_and_a_real_error_is_raised():
    sizes = []
    assert attacked(asking_for(batched(inverting(sizes, most=1)))).found.all()
    assert sizes == [1] * 5
    with pytest.raises(RuntimeError, match="out of memory"):
        attacked(asking_for(batched(inverting(sizes, most=0))))


def test_a_users_attack_that_runs_one_of_ours_sees_only_stacks():
    @dataclass(frozen=True, kw_only=True)
    class Watching(SparseDrift):
        seen: set = field(default_factory=set)

        def search(self, task):
            steps, answer = super().search(task), None
            try:
                while True:
                    self.seen.add(type(stack := steps.send(answer)))
                    answer = yield stack
            except StopIteration:
                return

    watched = attacked(attack := Watching(), 3, 100)
    assert attack.seen == {torch.Tensor}
    assert torch.equal(watched.adversarial, attacked(SparseDrift(), 3, 100).adversarial)


@pytest.mark.parametrize(
    ("attack", "shape", "queries", "options"),
    [
        ("sparse-drift", (1, 7, 9), 2100, {}),
        (SparseDrift(by_pixel=True, orthogonal=False), (3, 11, 7), 300, {"quantize": "off"}),
        ("sparse-drift", (3, 13, 5), 300, {"norm": "linf", "mask": torch.arange(65).view(13, 5) % 7 > 0}),
        ("lp-efficient", (1, 7, 9), 500, {}),
    ],
)
def test_an_images_example_has_the_same_bits_in_any_company(attack, shape, queries, options):
    """Odd sizes, since kernels differ by address."""
    images, normal = torch.randint(60, 200, (9, *shape)) / 255, torch.randn(shape, dtype=torch.float64)
    middle = (images * normal).sum((1, 2, 3)).median() + 0.01

    def model(rows):
        return ((rows * normal).sum((1, 2, 3)) > middle).long()

    def run(indices):
        chosen = images[indices]
        return run_attack(model, chosen, model(chosen), attack, queries, pool=images, indices=indices, **options)

    together, alone = run([0, 1, 2]), run([1])
    assert alone.found.item()
    assert torch.equal(together.adversarial[1], alone.adversarial[0])
    assert torch.equal(together.curve[1], alone.curve[0])


def test_threads_do_not_change_a_long_rows_sum_or_length():
    rows, threads = torch.rand(3, 100_003), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        for measure in (totals, norms):
            assert torch.equal(measure(rows), torch.cat([measure(row) for row in rows.split(1)]))
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("attack", ["sparse-drift", "lp-efficient"])
def test_batch_sizes_come_from_a_small_set_and_no_row_is_padding(attack):
    spy, (images, labels) = Spy(Mean()), dark_and_light(7, SHAPE)
    result = run_attack(spy, images, labels, attack, 300, query_batch_size=48)
    assert {len(batch) for batch in spy.batches[1:]} <= {1, 2, 4, 8, 16, 32, 48}
    assert spy.count == (result.queries + result.free_queries).sum()


def test_an_image_alone_has_each_round_in_one_pass():
    run_attack(spy := Spy(Mean()), *dark_and_light(1, SHAPE), SparseDrift(probes=10), 300)
    assert [len(batch) for batch in spy.batches].count(11) >= 20


def test_a_runtimes_own_memory_error_halves_the_batch():
    class RuntimeException(Exception):
        pass

    def model(rows):
        if len(rows) > 8:
            raise RuntimeException("CUDA failure 2: out of memory")
        return mean_model(rows)

    assert torch.equal(run_attack(model, *dark_and_light(5, SHAPE), queries=99).l2, attacked(SparseDrift(), 5, 99).l2)
