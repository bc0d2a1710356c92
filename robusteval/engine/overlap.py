"""The scheduler for a remote model: several requests are under way while the attacks work on the answers to others."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass, field

from torch import Tensor

from robusteval.core.facts import ModelFacts, Remote
from robusteval.core.sending import sent
from robusteval.engine.finish import Check
from robusteval.engine.replay import Question
from robusteval.engine.scheduler import Job, Scheduler

FULL_REQUESTS_AHEAD = 4
HEARTBEAT_SECONDS = 0.5


@dataclass(kw_only=True)
class OverlappingScheduler(Scheduler):
    """Answers are taken in the order of asking, so what a request holds never depends on timing.

    The threads that ask get their rows on the host, since Apple's GPUs can be used from one thread only.
    """

    remote: Remote
    _under_way: deque[tuple[Future[Tensor], Callable[[Tensor], None]]] = field(default_factory=deque)

    def run(self, jobs: Iterator[Job]) -> None:
        with self.remote.workers() as self._workers:
            super().run(jobs)

    def _is_time_for_work(self) -> bool:
        """At once, since the service must not wait for it."""
        return True

    def _step(self) -> None:
        waiting = sum(job.request.shape[0] - job.sent for job in self._queue)
        while size := self._next_size(waiting):
            jobs, counts, rows = self._take(size)
            waiting -= len(rows)
            question = Question(rows.cpu(), self._search_labels, self.journal, of=self._of(jobs, counts))
            self._send(question, functools.partial(self._answer, jobs, counts, rows))
        reply, use = self._under_way.popleft()
        while not wait([reply], HEARTBEAT_SECONDS).done:
            self._report()  # Its listener may want to stop the run.
        use(reply.result())

    def _next_size(self, waiting: int) -> int:
        """The waiting rows are shared among the free slots. Without one, only a full request is made."""
        most, slots = min(self.chunk.rows, self.remote.rows_per_request), self.remote.concurrency
        if (free := slots - len(self._under_way)) > 0:
            return min(most, math.ceil(waiting / free))
        # It cannot be packed better by waiting, so it queues up, and a slot that frees need not wait for the attacks.
        return most if waiting >= most and len(self._under_way) < FULL_REQUESTS_AHEAD * slots else 0

    def _answer(self, jobs: list[Job], counts: list[int], rows: Tensor, labels: Tensor) -> None:
        self._hand_out(jobs, counts, rows, self._measure(jobs, counts, rows, sent(labels.numpy(), rows.device)))

    def _check(self, job: Job, check: Check) -> None:
        question = self._alone(job, dataclasses.replace(check, image=check.image.cpu()))
        self._send(question, lambda labels: self._advance(job, self._checked(job, check, labels)))

    def _send(self, question: Question, use: Callable[[Tensor], None]) -> None:
        self._under_way.append((self._workers.submit(question), use))


def scheduler_for(facts: ModelFacts) -> Callable[..., Scheduler]:
    return functools.partial(OverlappingScheduler, remote=facts.service) if facts.bears_threads else Scheduler
