"""The LightningModule around a classifier."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.trainer.states import TrainerFn
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import Tensor

from robusteval.attacks.base import Attack
from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.core.answers import Model, scores_or_labels
from robusteval.core.batch import Batch
from robusteval.core.decisions import OUTCOMES
from robusteval.core.estimators import as_callable
from robusteval.core.facts import conventions_of, facts_of
from robusteval.core.statistics import checked_statistics, per_channel
from robusteval.engine.pool import as_pool
from robusteval.engine.scheduler import Progress
from robusteval.errors import InputError, import_object
from robusteval.harness import checkpoints, loops, recipe
from robusteval.harness.evaluation import Evaluation
from robusteval.harness.masks import as_masks
from robusteval.harness.normalised import undoing
from robusteval.harness.opening import OPENING_ROWS
from robusteval.harness.plan import Plan
from robusteval.models.loading import normalising
from robusteval.notes import collecting
from robusteval.settings import checked_settings
from robusteval.verdict.judge import Verdict
from robusteval.verdict.records import Record


class RobustnessModule(LightningModule):
    """Attacks a classifier under `trainer.test`, and trains it under `trainer.fit`.

    After a test, `records` holds one row per image, `summary` the logged figures, and `verdict` says how far to
    trust them. With several loaders, `records_by_loader` holds the rows of each, and `records` those of the first.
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
        reference: bool | str = False,
        query_batch_size: int | str | None = None,
        accelerate: str = "auto",
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        mean: Any = None,
        std: Any = None,
        margin: float | None = None,
        mask: Any = None,
    ) -> None:
        """Arguments that `run_attack` has too mean the same here.

        Args:
            epsilon: An image counts as fooled if its example is no farther than this. None accepts any example.
            targets: None, "random", one class, one class per data-set index, or "batch" for each batch's `target`.
            pool: Images to start from. By default a fixed sample of the data set.
            attack_options: Options of an attack that is given by name.
            reference: Also search with gradients: "short" for a quick search on as many images as a fifth of the
                attack's cost allows, "short-all" for the same on each image, or True for the full one.
            learning_rate: The peak rate of `fit`'s AdamW, which follows one cycle.
            weight_decay: That of AdamW.
            mean: With `std`, the normalisation that the loaders apply. It is undone, and moved into the model.
            mask: As for `run_attack`, several going by data-set index; or the path of a picture or a folder of them.
        """
        super().__init__()
        if not callable(model := as_callable(model)):
            raise InputError(f"The model is a {type(model).__name__}; give a callable, such as load_model's result.")
        means, deviations = checked_statistics(mean, std)
        self.loader_statistics = (means, deviations) if means and deviations else None
        self.model = model if self.loader_statistics is None else normalising(model, mean, std)
        self._given_mask = mask
        self._masks = None if mask is None else as_masks(mask, conventions_of(self.model))
        chosen = {"attack": attack, "queries": queries, "epsilon": epsilon, "norm": norm, "targets": targets}
        chosen |= {"quantize": quantize, "seed": seed, "attack_options": attack_options, "reference": reference}
        chosen |= {"query_batch_size": query_batch_size, "accelerate": accelerate, "margin": margin}
        region = self._masks and self._masks.description
        with collecting() as self.notes:
            self.settings = checked_settings(**chosen, region=region).suited_to(facts_of(self.model))
        # Not save_hyperparameters, which would pickle the attack, and overwrite the user's keys in a logger's config.
        others = {"learning_rate": learning_rate, "weight_decay": weight_decay, "mean": mean, "std": std}
        saved = checkpoints.hyperparameters(type(self), chosen | others, self.settings)
        self.hparams.update(saved | dict(self.hparams))
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.records: dict[int, Record] = {}
        """By data-set index. A callback may fill it before the first batch; those images are then passed over."""
        self.records_by_loader: list[dict[int, Record]] = []
        self.summary: dict[str, float] = {}
        self.verdicts: list[Verdict] = []
        """One for each loader."""
        self.check_rows = 0
        """Those of the last test's opening check, which count as no queries."""
        self.progress: Progress | None = None
        self.check_peers: Callable[[], None] | None = None
        self._given_pool = None if pool is None else as_pool(pool)
        self._evaluations: list[Evaluation] = []
        self._home = loops.Home(self)
        loops.warn_of_other_package()

    @property
    def class_names(self) -> list[str] | None:
        """The model's own or, during a test, those of the first data set."""
        return self.class_names_in(self._evaluations[0] if self._evaluations else None)

    @property
    def verdict(self) -> Verdict | None:
        """The last test's figures with how far to trust them, for its first loader."""
        return self.verdicts[0] if self.verdicts else None

    def class_names_in(self, evaluation: Evaluation | None) -> list[str] | None:
        if self.settings.decision:
            return list(OUTCOMES)
        names = conventions_of(self.model).class_names or (evaluation and evaluation.class_names)
        return [str(name) for name in names] if names else None

    def forward(self, images: Tensor) -> Tensor:
        """It takes images as the loaders give them."""
        if self.loader_statistics:
            mean, std = (per_channel(values, images) for values in self.loader_statistics)
            images = images * std + mean
        return scores_or_labels(self.model(images), len(images))

    def configure_callbacks(self) -> list[Callback]:
        """A test shows its queries and fills W&B unasked. Callbacks are named, as in a config, and not imported."""
        trainer: Any = self.trainer
        if trainer.state.fn != TrainerFn.TESTING:
            return []
        wanted = {
            "forecast.RequestForecast": facts_of(self.model).service is not None,
            "QueryProgress": trainer.progress_bar_callback is not None,
            "WandbDashboard": any(isinstance(logger, WandbLogger) for logger in trainer.loggers),
            "peers.PeerWatch": trainer.world_size > 1,
        }
        kinds = [import_object(f"robusteval.callbacks.{name}") for name, needed in wanted.items() if needed]
        return [kind() for kind in kinds if not any(isinstance(present, kind) for present in trainer.callbacks)]

    def setup(self, stage: str) -> None:
        if stage == TrainerFn.FITTING and self.settings.decision:
            raise InputError(
                f"`fit` trains one label for each image, and this model is judged by '{self.settings.decision}'. "
                "If it is such a classifier, load it with fooled='label'."
            )
        if stage != TrainerFn.TESTING:
            return
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f"precision='{self.trainer.precision}' would round the images and the model before the attack. "
                "Test with '32-true'; a mixed mode is accepted too, and the attack then runs in float32."
            )
        self.records, self.records_by_loader, self.summary, self._evaluations = {}, [], {}, []
        self.verdicts = []

    def teardown(self, stage: str) -> None:
        self._evaluations = []  # The loaders and the pools would keep the module from being copied or pickled.

    def evaluations(self) -> list[Evaluation]:
        """One for each loader of this test. Every process must ask, from `on_test_start` on."""
        if not self._evaluations:
            loops.read_streams_to_their_end(self.trainer)
            facts = facts_of(self.model)
            feeds = [undoing(feed, self.loader_statistics, facts.conventions) for feed in loops.feeds(self.trainer)]
            limited = zip(feeds, self.trainer.num_test_batches, strict=True)
            self._evaluations = [
                Evaluation(
                    facts,
                    Plan(feed, batches, self.global_rank),
                    self.settings,
                    self._given_pool,
                    {} if at else self.records,
                )
                for at, (feed, batches) in enumerate(limited)
            ]
            for evaluation in self._evaluations:
                evaluation.findings.add(self.notes)
                evaluation.prepare(self._masks)
        return self._evaluations

    def on_test_start(self) -> None:
        self.evaluations()

    @torch.compiler.disable  # Under torch.compile(module), Dynamo would try to trace the whole search.
    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        """Returns the new `records`, with their `originals` and `examples`, for callbacks to save or show."""
        evaluation = self.evaluations()[dataloader_idx]
        with evaluation.findings.listening():
            todo, passed_over = evaluation.pending(batch, batch_idx)
            self._report(0, passed_over * self.settings.queries_to_go)
            evaluation.open(todo, OPENING_ROWS // (self.trainer.world_size * len(self.evaluations())))
            records, examples = self.attack_pending(todo, evaluation)
        evaluation.records.update((record.index, record) for record in records)
        outputs = {"records": records, "originals": todo.images, "examples": examples, "masks": todo.masks}
        return outputs | {"other_examples": evaluation.other_examples}

    def attack_pending(self, todo: Batch, evaluation: Evaluation) -> tuple[list[Record], Tensor]:
        return evaluation.attack(todo, evaluation.settings, self._report)

    def _report(self, spent: int, unspent: int) -> None:
        if self.trainer.received_sigterm:  # Lightning would wait for the batch, which can take hours.
            raise SIGTERMException(143)
        if self.check_peers:
            self.check_peers()
        if self.progress:
            self.progress(spent, unspent)

    def on_test_epoch_end(self) -> None:
        for evaluation in self.evaluations():
            evaluation.finish(self.class_names_in(evaluation))
        self.records_by_loader = [evaluation.records for evaluation in self.evaluations()]
        self.records = self.records_by_loader[0]
        self.summary = loops.log_by_loader(self, [evaluation.summary for evaluation in self.evaluations()])
        self.check_rows = sum(evaluation.check_rows for evaluation in self.evaluations())
        self.verdicts = [evaluation.verdict for evaluation in self.evaluations() if evaluation.verdict]
        self._home.send(self.trainer, "records", "records_by_loader", "summary", "check_rows", "verdicts")

    def on_test_end(self) -> None:
        if self.trainer.test_loop.verbose and self.trainer.is_global_zero:
            for verdict in self.verdicts:
                loops.print_safely(f"\n{verdict.trust_line}")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoints.own_entry(self.model, self._given_pool, self._given_mask)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.fit_weights(self, checkpoint)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """With the saved settings, and the model if it came from a source of `load_model`. Else give `model=`."""
        if "model" in inspect.signature(cls).parameters:
            saved = loops.read_checkpoint(checkpoint_path, weights_only)
            arguments = checkpoints.restored_arguments(saved, checkpoint_path, arguments)
        return super().load_from_checkpoint(
            checkpoint_path, map_location, hparams_file, strict, weights_only, **arguments
        )

    def on_fit_start(self) -> None:
        recipe.wake(self.model)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._classify(batch, "train")

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._classify(batch, "val")

    def _classify(self, batch: Any, stage: str) -> Tensor:
        loss, accuracy, count = recipe.loss_and_accuracy(self, batch)
        figures = {f"{stage}_loss": loss, f"{stage}_accuracy": accuracy}
        self.log_dict(figures, prog_bar=True, batch_size=count, sync_dist=stage == "val")
        return loss

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        return recipe.adamw_with_cycle(self.parameters(), self.learning_rate, self.weight_decay, steps)
