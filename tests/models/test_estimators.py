"""Real scikit-learn classifiers, given as they are."""

import numpy as np
import pytest
import torch

from robusteval import InputError, evaluate, load_model, run_attack

from ..toys import dark_and_light

pytest.importorskip("sklearn")
from sklearn import ensemble, linear_model, svm

IMAGES, LABELS = dark_and_light(20)
ROWS = IMAGES.flatten(1).numpy()


@pytest.mark.parametrize("classes", [(-1, 1), ("dark", "light"), (3, 8), (False, True), (-1.0, 1.0)])
def test_a_linear_svm_ends_near_its_plane_whatever_its_classes(classes):
    labels = np.array(classes)[LABELS]
    machine = svm.SVC(kernel="linear").fit(ROWS, labels)
    result = run_attack(machine, IMAGES[:2], labels[:2], "cgba", 150, quantize="off")
    ratios = result.l2.numpy() * np.linalg.norm(machine.coef_) / np.abs(machine.decision_function(ROWS[:2]))
    assert ratios.min() >= 0.999 and ratios.max() <= 1.25


def test_a_forest_with_its_own_range_under_lightning():
    labels = 2 * LABELS.numpy() - 1
    forest = ensemble.RandomForestClassifier(3, random_state=0).fit(255 * ROWS, labels)
    model = load_model(forest, input_range=[0, 255])
    assert model.conventions.class_names == ["-1", "1"]
    for images, given in ((IMAGES, labels), (torch.utils.data.TensorDataset(IMAGES, torch.tensor(labels)), None)):
        summary = evaluate(model, images, given, "boundary", 10, count=2, progress=False).summary
        assert (summary["clean_accuracy"], summary["found"]) == (100, 2)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (svm.SVC(), "Fit it first"),
        (linear_model.Ridge().fit(ROWS, LABELS), "say what fools it"),
        (linear_model.RidgeClassifier().fit(ROWS, np.eye(3)[LABELS]), "several labels"),
        (svm.SVC().fit(ROWS[:, :9], LABELS), r"rows of 9 values.*\(1, 4, 4\) have 16"),
    ],
)
def test_what_cannot_work_is_refused(estimator, message):
    with pytest.raises(InputError, match=message):
        run_attack(estimator, IMAGES, LABELS)


def test_a_pickle_is_not_opened():
    open("forest.joblib", "wb").close()
    with pytest.raises(InputError, match=r"runs its code.*joblib\.load"):
        load_model("forest.joblib")
