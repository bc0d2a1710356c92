"""What a field of a reply holds, as far as its name tells: `classId`, `top_5_probs`, `results`."""

from __future__ import annotations

import functools

from robusteval.core.textfiles import title_words

_LABELS = {"class", "classes", "label", "labels", "category", "categories", "tag", "tags"}
_LABELS |= {"prediction", "predictions", "predicted", "pred", "preds"}
_IDS = {"id", "ids", "idx", "index", "indexes", "indices", "name", "names", "top", "topk"}
_SCORES = {"score", "scores", "confidence", "confidences", "conf", "logit", "logits", "softmax", "votes"}
_SCORES |= {"probability", "probabilities", "prob", "probs", "proba"}
_WRAPPERS = {"result", "results", "output", "outputs", "data"}
_FILLERS = {"all", "best", "detection", "display", "k", "n", "output"}


@functools.lru_cache(maxsize=4096)
def _words(name: str) -> frozenset[str]:
    return frozenset(title_words(name))


def names_scores(name: str) -> bool:
    return bool(_words(name) & _SCORES)


def names_labels(name: str, *, in_ranking: bool = False) -> bool:
    """Outside a ranking, a bare `id` or `name` may be the request's or the file's."""
    words = _words(name)
    return words <= _LABELS | _IDS | _FILLERS and bool(words & (_LABELS | _IDS if in_ranking else _LABELS))


def names_the_best(name: str) -> bool:
    return bool(_words(name) & {"top", "topk", "best"})


def names_wrapper(name: str) -> bool:
    return bool(words := _words(name)) and words <= _WRAPPERS | _LABELS | _SCORES | _IDS | _FILLERS
