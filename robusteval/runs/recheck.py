"""Before stored work counts, today's model is asked whether it is the one that did it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from robusteval.core.answers import Model
from robusteval.core.facts import ModelFacts
from robusteval.engine.repeats import warn_of_luck
from robusteval.errors import InputError
from robusteval.models.fingerprints import same_fingerprint
from robusteval.runs.findings import read_findings
from robusteval.runs.folder import Run, has_images
from robusteval.runs.traffic import expect_stored_version, read_traffic
from robusteval.runs.verify_chance import is_fooled
from robusteval.runs.witnesses import LEEWAY, MOST_PAIRS, SCORED, Asker, Witness, read_witnesses, spread
from robusteval.verdict.records import Record

MOST_ROWS = 60
EXAMPLES, ORIGINALS = 10, 8
OF_LEAD = 0.01
"""How far a score may move, as a share of the first class's lead over the second."""
# And at the least, as shares of the scores' range, since other kernels and other hardware round in other ways.
OF_RANGE = {torch.bfloat16: 5e-2, torch.float16: 1e-2, torch.float32: 1e-3}
OF_RANGE_SERVED = 5e-3
HALF_PRECISION_LEEWAYS = 5
# A randomised model. By chance, it gives one other answer for an image ten times running in at most 1 case of 25, and
# an example that fooled it in most queries fails twenty times running in 1 of a million.
STEADY, STEADY_IMAGES, FAILURES = 10, 4, 20


def other_model_error(folder: Path, difference: str) -> InputError:
    return InputError(
        f"{folder} holds the work of another model: {difference}. Nothing was changed. "
        "Give the model as it was to go on; to start afresh, choose another folder or delete this one."
    )


class Recheck:
    """One questioning of a model about one run folder."""

    def __init__(self, run: Run, model: Model | ModelFacts, device: torch.device, *, by_scores: bool = True) -> None:
        """Without `by_scores` only labels count, for a model that may be wrapped in another way."""
        self._run, self._by_scores = run, by_scores
        self._asker = Asker(model, device, rounded=run.settings.quantize == "queries")
        self._slack = HALF_PRECISION_LEEWAYS if self._asker.oracle.dtype.itemsize < 4 else 1
        self._records = [record for record in run.records if has_images(run.path, record)]
        self._witnesses = read_witnesses(run.path)

    @property
    def rows(self) -> int:
        return self._asker.rows

    def difference(self) -> str | None:
        """What today's model says otherwise, in words."""
        oracle, findings = self._asker.oracle, read_findings(self._run.path)
        expect_stored_version(self._run.path, oracle.facts)
        is_batch_bound = any(note.code == "batch-matters" for note in findings.notes)
        originals = [] if oracle.judge or is_batch_bound else self._originals(self._records)
        examples = self._examples(self._records)
        with self._asker.ready():
            if findings.varies or any(record.repeats for record in self._records):
                return self._by_chance(examples, originals, MOST_ROWS)
            if difference := self._of_scores():
                return difference
            near = [witness for witness in self._witnesses if witness.away is not None][: 2 * MOST_PAIRS + 2]
            paired = {witness.index for witness in near}
            near += [witness for witness in examples if witness.index not in paired]
            return self._of_labels(near, examples, originals)

    def _originals(self, records: Sequence[Record]) -> list[Witness]:
        """The closest to the boundary first, with the classes taking turns."""
        ordered = sorted(records, key=lambda record: record.l2 if record.attacked else 0)
        chosen = [ordered[at] for at in spread([(one.prediction, one.attacked) for one in ordered], ORIGINALS)]
        found = [Witness(f"image {one.name}", self._run.original(one.index), one.prediction) for one in chosen]
        others = [witness for witness in self._witnesses if witness.away is None and witness.scores is None]
        return (found + [one for one in others if one.name not in {witness.name for witness in found}])[:ORIGINALS]

    def _examples(self, records: Sequence[Record]) -> list[Witness]:
        ordered, found = sorted((record for record in records if record.found), key=lambda record: record.l2), []
        for at in spread([(record.label, record.adversarial_label) for record in ordered], EXAMPLES):
            record = ordered[at]
            original, example = self._run.original(record.index), self._run.example(record.index)
            name, label = f"the example of image {record.name}", int(record.adversarial_label or 0)
            of = original if self._asker.oracle.judge else None
            found.append(Witness(name, example, label, LEEWAY * (example - original), None, of, record.index))
        return found

    def _of_scores(self) -> str | None:
        before = [witness for witness in self._witnesses if witness.scores is not None][:SCORED]
        if not (before and self._by_scores) or self._asker.oracle.judge:
            return None
        now = [self._asker.scored(one.name, one.image) for one in before]
        return score_difference(before, now, is_served=self._asker.oracle.facts.service is not None)

    def _of_labels(self, near: list[Witness], examples: list[Witness], originals: list[Witness]) -> str | None:
        answers = [(witness, self._ask(witness)) for witness in (*near, *originals)]
        changed = [(witness, answer) for witness, answer in answers if answer != witness.label]
        # An original was classified in a batch, and one of them may lie on the boundary.
        far = [(witness, answer) for witness, answer in changed if witness.away is None]
        moved = far if far and len(far) >= min(2, len(originals)) else []
        beyond_rounding = (pair for pair in changed if pair[0].away is not None and self._is_beyond_rounding(pair[0]))
        if not (moved := moved or list(itertools.islice(beyond_rounding, 1))):
            return None
        if self._varies(changed, answers):
            warn_of_luck()
            doubtful = [witness for witness, _ in far] if len(far) >= STEADY_IMAGES else []
            return self._by_chance([], doubtful, self.rows + MOST_ROWS)
        return f"{self._said(*moved[0])} ({len(changed)} of {len(answers)} stored images get another answer)"

    def _is_beyond_rounding(self, witness: Witness) -> bool:
        assert witness.away is not None
        # A blend must be strict only while it alone vouches for a journal.
        is_spare = witness.index < 0 and any(record.found for record in self._records)
        farther = self._asker.moved(witness.image, self._slack * (1 + 5 * is_spare) * witness.away)
        return self._asker.label(farther, witness.original) != witness.label

    def _varies(self, changed: list[tuple[Witness, int]], answers: list[tuple[Witness, int]]) -> bool:
        """Chance that the run did not notice shows at the boundary."""
        others = [pair for pair in answers if pair[0].away is not None and pair[1] == pair[0].label]
        again = itertools.cycle([*itertools.islice(itertools.cycle(changed), 12), *others])
        rows = {1: 2 * MOST_ROWS, 2: MOST_ROWS}.get(len(changed), 0) - self.rows  # One or two may be a rare slip.
        return any(self._ask(witness) != answer for witness, answer in itertools.islice(again, max(16, rows)))

    def _by_chance(self, examples: list[Witness], originals: list[Witness], rows: int) -> str | None:
        """A single answer proves nothing, so only one that is never given again counts."""
        by_index = {record.index: record for record in self._records}
        for witness in examples:
            record = by_index[witness.index]
            answers = (self._ask(witness) for _ in range(FAILURES))
            if record.repeats and self.rows + FAILURES <= rows and not any(is_fooled(record, a) for a in answers):
                return f"{witness.name} fooled it in most queries, and now fails {FAILURES} times in a row"
        moved = []
        for witness in originals:
            if self.rows + STEADY > rows:
                break
            first = self._ask(witness)
            if first != witness.label and all(self._ask(witness) == first for _ in range(STEADY - 1)):
                moved.append((witness, first))
            if len(moved) == STEADY_IMAGES:
                return f"{self._said(*moved[0])}, {STEADY} times in a row, and so for {len(moved) - 1} more images"
        return None

    def _ask(self, witness: Witness) -> int:
        return self._asker.label(witness.image, witness.original)

    def _said(self, witness: Witness, answer: int) -> str:
        if self._asker.oracle.judge:
            return f"{witness.name} {'now fools it' if answer else 'no longer fools it'}"
        return (
            f"{witness.name} was '{self._run.class_name(witness.label)}', and is now '{self._run.class_name(answer)}'"
        )


def score_difference(before: Sequence[Witness], now: Sequence[Witness], *, is_served: bool = False) -> str | None:
    """Most of the images must differ, since a service may round one of its scores either way."""
    old, new = ([_finite(witness.scores) for witness in side] for side in (before, now))
    if [scores.shape for scores in old] != [scores.shape for scores in new]:
        return f"it gave {len(old[0])} scores for an image, and now gives {len(new[0]) or 'only a label'}"
    stack = torch.stack(old)
    top, precision = stack.topk(2).values, next(kind for kind in OF_RANGE if stack.to(kind).float().equal(stack))
    ranges = top[:, 0] - stack.amin(1) + 0.1 * stack.abs().amax(1)
    rounding = max(OF_RANGE[precision], OF_RANGE_SERVED * is_served) * ranges.median()
    allowed = max(OF_LEAD * (top[:, 0] - top[:, 1]).median(), rounding)
    gaps = (torch.stack(new) - stack).abs()
    if 2 * int((gaps.amax(1) > allowed).sum()) <= len(old):
        return None
    row, column = divmod(int(gaps.argmax()), gaps.shape[1])
    return f"its score {column} for {before[row].name} was {old[row][column]:.4g}, and is now {new[row][column]:.4g}"


def _finite(scores: Tensor | None) -> Tensor:
    return torch.zeros(0) if scores is None else scores.nan_to_num(0, 0, 0)


def of_one_model(run: Run, other: Run) -> bool:
    """As far as their own files show. No model is loaded or called."""
    prints = run.manifest.model_fingerprint, other.manifest.model_fingerprint
    if not (same_fingerprint(*prints) or same_fingerprint(*prints[::-1])):
        return False
    versions = [read_traffic(side.path)[1] for side in (run, other)]
    return not (all(versions) and versions[0] != versions[1]) and not _contradict(run, other)


def _contradict(run: Run, other: Run) -> bool:
    answers = {record.digest: record.prediction for record in run.records}
    is_steady = not any(read_findings(side.path).varies for side in (run, other))
    if is_steady and sum(answers.get(one.digest, one.prediction) != one.prediction for one in other.records) > 1:
        return True
    ours, theirs = (read_witnesses(side.path) for side in (run, other))
    alike = [(one, two) for one in ours for two in theirs if _same_question(one, two)]
    scored = [(one, two) for one, two in alike if one.scores is not None]
    if scored:
        return score_difference([one for one, _ in scored], [two for _, two in scored]) is not None
    # The same blend is searched in both, so the same model ends at the same pair.
    blends = [[one for one in side if one.away is not None and one.index < 0][:2] for side in (ours, theirs)]
    searches = [(side.manifest.pool_digest, side.settings.quantize == "queries") for side in (run, other)]
    is_comparable = is_steady and all(blends) and searches[0] == searches[1] and blends[0][0].name == blends[1][0].name
    return is_comparable and not any(_same_question(one, two) for one in blends[0] for two in blends[1])


def _same_question(one: Witness, two: Witness) -> bool:
    return (one.scores is None) == (two.scores is None) and torch.equal(one.image, two.image)
