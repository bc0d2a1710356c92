"""The LightningModule around a classifier."""

from __future__ import annotations

from typing import Any

from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.trainer.states import TrainerFn
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import Tensor

from robusteval import recipe
from robusteval.attacks.base import Attack
from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.data.batches import read_batch
from robusteval.data.plan import Plan, gather
from robusteval.data.pools import pool_of
from robusteval.engine.pool import Pool, as_pool
from robusteval.engine.scheduler import Progress
from robusteval.errors import InputError, import_object
from robusteval.evaluation import evaluate
from robusteval.forms.answers import Model, scores_or_labels
from robusteval.models.classifier import preprocessing_of
from robusteval.records import Record, summarise
from robusteval.runs.pending import pending
from robusteval.settings import checked_settings


class RobustnessModule(LightningModule):
    """Attacks a classifier under `trainer.test`, and trains it under `trainer.fit`.

    After a test, `records` holds one row per image and `summary` the logged figures.
    """

    def __init__(
        self,
        model: Model,
        attack: str | Attack = DEFAULT_ATTACK,
        queries: int = 4000,
        epsilon: float | None = None,
        norm: str | None = None,
        targets: Any = None,
        quantize: str = "auto",
        seed: int = 0,
        *,
        pool: Any = None,
        attack_options: dict[str, Any] | None = None,
        reference: bool = False,
        query_batch_size: int | str | None = None,
        accelerate: str = "auto",
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
    ) -> None:
        """Arguments that `run_attack` has too mean the same here.

        Args:
            epsilon: An image counts as fooled if its example is no farther than this. None accepts any example.
            targets: None, "random", one class, one class per data-set index, or "batch" for each batch's `target`.
            pool: Images to start from. By default a fixed sample of the data set.
            attack_options: Options of an attack that is given by name.
            reference: Also run the white-box reference on each image.
            learning_rate: The peak rate of `fit`'s AdamW, which follows one cycle.
            weight_decay: That of AdamW.
        """
        super().__init__()
        if not callable(model):
            raise InputError(f"The model is a {type(model).__name__}; give a callable, such as load_model's result.")
        self.model = model
        self.settings = checked_settings(locals())
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.records: dict[int, Record] = {}
        """By data-set index. A callback may fill it before the first batch; those images are then passed over."""
        self.summary: dict[str, float] = {}
        self.progress: Progress | None = None
        self._given_pool = None if pool is None else as_pool(pool)
        self._test_data: tuple[Plan, Pool | None] | None = None

    @property
    def class_names(self) -> list[str] | None:
        """The model's own or, during a test, those of the data set."""
        dataset = getattr(self._test_data[0].loader, "dataset", None) if self._test_data else None
        names = preprocessing_of(self.model).class_names or getattr(
            getattr(dataset, "source", dataset), "class_names", None
        )
        return [str(name) for name in names] if names else None

    def forward(self, images: Tensor) -> Tensor:
        return scores_or_labels(self.model(images), len(images))

    def configure_callbacks(self) -> list[Callback]:
        """A test shows its queries and fills W&B unasked. Callbacks are named, as in a config, and not imported."""
        trainer: Any = self.trainer
        if trainer.state.fn != TrainerFn.TESTING:
            return []
        wanted = {
            "QueryProgress": trainer.progress_bar_callback is not None,
            "WandbDashboard": any(isinstance(logger, WandbLogger) for logger in trainer.loggers),
        }
        kinds = [import_object(f"robusteval.callbacks.{name}") for name, needed in wanted.items() if needed]
        return [kind() for kind in kinds if not any(isinstance(present, kind) for present in trainer.callbacks)]

    def setup(self, stage: str) -> None:
        if stage != TrainerFn.TESTING:
            return
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f"precision='{self.trainer.precision}' would round the images and the model before the attack. "
                "Test with '32-true'; a mixed mode is accepted too, and the attack then runs in float32."
            )
        self.records, self.summary, self._test_data = {}, {}, None

    def teardown(self, stage: str) -> None:
        self._test_data = None  # The loader and the pool would keep the module from being copied or pickled.

    def test_data(self) -> tuple[Plan, Pool | None]:
        """This test's plan and pool. Every process must ask, from `on_test_start` on."""
        if self._test_data is None:
            loader: Any = self.trainer.test_dataloaders
            if len(self.trainer.num_test_batches) != 1:
                raise InputError(
                    "A test takes one data loader, as records are kept by index. Call trainer.test for each."
                )
            loader = (
                loader[0]
                if isinstance(loader, (list, tuple)) and len(loader) == 1 and hasattr(loader[0], "dataset")
                else loader
            )
            plan = Plan(loader, self.trainer.num_test_batches[0], self.global_rank)
            self._test_data = plan, self._given_pool or pool_of(loader, self.settings.seed)
        return self._test_data

    def on_test_start(self) -> None:
        self.test_data()

    def test_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        """Returns the new `records`, with their `originals` and `examples`, for callbacks to save or show."""
        plan, pool = self.test_data()
        given = read_batch(batch, with_targets=self.settings.targets == "batch")
        todo = pending(given, plan.rows(batch_idx, given.digests), self.records)
        self._report(0, (len(given) - len(todo)) * self.settings.queries)
        records, examples = evaluate(self.model, todo, self.settings, pool, self._report)
        self.records.update((record.index, record) for record in records)
        return {"records": records, "originals": todo.images, "examples": examples}

    def _report(self, spent: int, unspent: int) -> None:
        if self.trainer.received_sigterm:  # Lightning would wait for the batch, which can take hours.
            raise SIGTERMException(143)
        if self.progress:
            self.progress(spent, unspent)

    def on_test_epoch_end(self) -> None:
        merged = {index: record for part in gather(self.records) for index, record in part.items()}
        self.records = dict(sorted(merged.items()))
        planned = self.test_data()[0].positions
        if planned is not None and len(self.records) < len(planned):
            raise RuntimeError(
                f"The test ended with {len(self.records)} of {len(planned)} images done. "
                "Either the data set repeats an index, or a stray StopIteration ended the loop."
            )
        self.summary = summarise(list(self.records.values()), self.settings)
        # Every process holds the same figures, so their maximum is the figure.
        self.log_dict({key: float(value) for key, value in self.summary.items()}, sync_dist=True, reduce_fx="max")

    def on_fit_start(self) -> None:
        recipe.wake(self.model)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._classify(batch, "train")

    def validation_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._classify(batch, "val")

    def _classify(self, batch: Any, stage: str) -> Tensor:
        loss, accuracy, count = recipe.loss_and_accuracy(self, batch)
        figures = {f"{stage}_loss": loss, f"{stage}_accuracy": accuracy}
        self.log_dict(figures, prog_bar=True, batch_size=count, sync_dist=stage == "val")
        return loss

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        return recipe.adamw_with_cycle(self.parameters(), self.learning_rate, self.weight_decay, steps)
