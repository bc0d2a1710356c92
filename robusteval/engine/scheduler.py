"""Runs many images' generators at once and packs their candidates into full batches."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.attacks.base import Task
from robusteval.attacks.work import Work
from robusteval.core.answers import ABSTAINED, Model
from robusteval.core.pixels import LEVELS, lengths, round_to_levels
from robusteval.core.sending import sent
from robusteval.engine.chunks import ChunkSize
from robusteval.engine.finish import Check, Requests
from robusteval.engine.judge import Keys
from robusteval.engine.ledger import Ledger
from robusteval.engine.oracle import Oracle, checked_label, is_out_of_memory, nan_error
from robusteval.engine.replay import Journal, Question
from robusteval.engine.workshop import Workshop

IN_FLIGHT_ENTRIES = 2**26
STEP_ENTRIES, MOST_PASSES = 2**20, 8

Progress = Callable[[int, int], None]
"""Told, every few forward passes, the queries just spent and those that finished images left unspent."""


@dataclass(eq=False)
class Job:
    position: int
    task: Task
    ledger: Ledger
    requests: Requests
    request: Tensor = field(init=False)
    answers: list[NDArray[np.bool_]] = field(default_factory=list)
    sent: int = 0
    answered: int = 0


@dataclass
class Scheduler:
    oracle: Oracle
    fast_model: Model
    chunk: ChunkSize
    originals: Tensor
    progress: Progress | None
    journal: Journal | None = None
    _queue: deque[Job] = field(default_factory=deque)
    """The jobs that have rows still to be sent."""
    _workshop: Workshop[Job] = field(default_factory=Workshop)
    _active: int = 0
    _more_may_join: bool = True
    _spent: int = 0
    _unspent: int = 0

    @torch.inference_mode()  # It makes the attacks' many small operations cheaper.
    def run(self, jobs: Iterator[Job]) -> None:
        """Jobs are created only as room frees up, so memory does not grow with the number of images."""
        room = 1
        while True:
            while self._active < room and (job := next(jobs, None)) is not None:
                room = max(1, IN_FLIGHT_ENTRIES // (job.task.size * job.task.slice_rows))
                self._active += 1
                self._advance(job, None)
            self._more_may_join = self._active >= room > 1
            self._report()
            if not self._active:
                return
            if self._workshop and self._is_time_for_work():
                for job, result in self._workshop.do_next():
                    self._advance(job, result)
            else:
                self._step()

    def _is_time_for_work(self) -> bool:
        """Once all rows are answered, as many images as possible are waiting for it."""
        return not self._queue or self._workshop.is_urgent

    def _report(self) -> None:
        if self.progress:
            self.progress(self._spent, self._unspent)
            self._spent = self._unspent = 0

    def _advance(self, job: Job, answer: Any) -> None:
        while True:
            try:
                request = job.requests.send(answer)
            except StopIteration:
                self._unspent += job.ledger.budget - job.ledger.charged
                self._active -= 1
                return
            if type(request) is Work:
                if self._active > 1 or self._more_may_join:
                    return self._workshop.add(job, request)
                answer, job.task.shares_work = None, False  # There is nobody left to share it with.
            elif isinstance(request, Check):
                if (answer := self._check(job, request)) is None:
                    return
            elif request.shape[0] == 0:
                answer = torch.zeros(0, dtype=torch.bool, device="cpu")
            elif request.shape[0] > job.ledger.budget - job.ledger.charged:
                raise RuntimeError("The attack changed task.budget or task.spent, which belong to the engine.")
            else:
                job.request, job.sent, job.answered = job.task.confined(request), 0, 0
                self._queue.append(job)
                return

    def _check(self, job: Job, check: Check) -> bool | None:
        """None if the answer comes later."""
        return self._checked(job, check, self._alone(job, check)())

    def _alone(self, job: Job, check: Check) -> Question:
        return Question(check.image[None], self.oracle.labels, self.journal, alone=True, of=self._of([job], [1]))

    def _of(self, jobs: list[Job], counts: list[int]) -> Keys | None:
        """Each row's original, for a decision to compare it with."""
        return None if self.oracle.keys is None else self.oracle.keys[[job.position for job in jobs]].repeat(counts)

    def _checked(self, job: Job, check: Check, labels: Tensor) -> bool:
        ledger = job.ledger
        ledger.example_label = checked_label(labels.item(), ledger.name)
        ledger.abstentions += ledger.example_label < 0
        if check.free:
            ledger.free += 1
        else:
            job.task.spent = ledger.charged = ledger.charged + 1
            self._spent += 1
        return ledger.is_adversarial(ledger.example_label)

    def _step(self) -> None:
        """A few forward passes, whose rows are prepared and measured together."""
        size = self.chunk.rows
        passes = 1 if self.chunk.is_timing else max(1, STEP_ENTRIES // (size * self._queue[0].task.size))
        jobs, counts, rows = self._take(min(passes, MOST_PASSES) * size)
        began, of, labels = time.perf_counter(), self._of(jobs, counts), []
        for part in self.chunk.passes(len(rows), alone=self._active == 1):
            question = Question(rows[part], self._search_labels, self.journal, of=None if of is None else of[part])
            labels.append(question())
        measured = self._measure(jobs, counts, rows, torch.cat(labels) if len(labels) > 1 else labels[0])
        if not question.replayed:
            self.chunk.record(len(rows), time.perf_counter() - began)
        self._hand_out(jobs, counts, rows, measured)

    def _take(self, room: int) -> tuple[list[Job], list[int], Tensor]:
        """The queue's first rows as the model is to see them, with the jobs that they belong to, and how many each."""
        jobs, pieces, counts = [], [], []
        while room and self._queue:
            job = self._queue[0]
            size = job.request.shape[0]
            count = min(room, size - job.sent)
            pieces.append(job.request if count == size else job.request[job.sent : job.sent + count])
            jobs.append(job)
            counts.append(count)
            room -= count
            job.sent += count
            if job.sent == size:
                self._queue.popleft()
        rows = torch.cat(pieces).to(self.originals).nan_to_num_().clamp_(0, 1)
        return jobs, counts, round_to_levels(rows) if jobs[0].task.rounded_queries else rows

    def _search_labels(self, rows: Tensor, of: Keys | None) -> Tensor:
        if len(rows) <= self.chunk.rows:
            try:
                return self.oracle.labels(rows, self.fast_model, of)
            except Exception as error:  # A runtime's own errors may have no other base class.
                if not is_out_of_memory(error) or len(rows) == 1:
                    raise
                self.chunk.back_off(len(rows))
        parts = self.chunk.passes(len(rows))
        return torch.cat([self._search_labels(rows[part], None if of is None else of[part]) for part in parts])

    def _measure(self, jobs: list[Job], counts: list[int], rows: Tensor, labels: Tensor) -> NDArray[np.float32]:
        """Labels, distances and how far off the 8-bit grid each row is, in the step's one transfer to the host."""
        changes = self._changes(jobs, counts, rows)
        columns = [labels, lengths(changes, jobs[0].task.norm)]
        if any(job.task.eight_bit and not job.task.rounded_queries for job in jobs):
            columns.append(torch.mul(rows, LEVELS, out=changes).frac_().sum((1, 2, 3)))
        return torch.stack(columns).cpu().numpy()

    def _changes(self, jobs: list[Job], counts: list[int], rows: Tensor) -> Tensor:
        if len(jobs) == 1:
            return rows - self.originals[jobs[0].position]
        owners = np.array([job.position for job in jobs])
        owners = owners if len(set(counts)) == 1 else owners.repeat(counts)
        originals = self.originals.index_select(0, sent(owners, rows.device))
        return (rows.unflatten(0, (len(owners), -1)) - originals[:, None]).flatten(0, 1)

    def _hand_out(self, jobs: list[Job], counts: list[int], rows: Tensor, measured: NDArray[np.float32]) -> None:
        labels = measured[0]
        if math.isnan(lowest := labels.min()):
            raise nan_error(jobs[np.repeat(range(len(jobs)), counts)[np.isnan(labels).argmax()]].ledger.name)
        if jobs[0].ledger.target is None:
            hits = (labels != np.array([job.ledger.label for job in jobs]).repeat(counts)) & (labels != ABSTAINED)
        else:
            hits = labels == np.array([job.ledger.target for job in jobs]).repeat(counts)
        distances = np.where(hits, measured[1], np.inf).tolist()
        rounded = np.where(hits & (measured[2] == 0), measured[1], np.inf).tolist() if len(measured) > 2 else []
        abstained = labels < 0 if lowest < 0 else None
        self._spent += len(labels)
        offset = 0
        for job, count in zip(jobs, counts, strict=True):
            end = offset + count
            job.ledger.charge(job.task, rows, offset, distances[offset:end], rounded[offset:end])
            if abstained is not None:
                job.ledger.abstentions += int(abstained[offset:end].sum())
            job.answers.append(hits[offset:end])
            job.answered += count
            offset = end
            if job.answered == job.request.shape[0]:
                answers = job.answers[0] if len(job.answers) == 1 else np.concatenate(job.answers)
                job.answers = []
                self._advance(job, torch.from_numpy(answers))
