"""`RobustnessModule` with its model given as plain values, which is what a config can hold."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Literal

from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.models.loading import load_model
from robusteval.module import RobustnessModule


class ConfiguredModule(RobustnessModule):
    """The model and the attack."""

    def __init__(
        self,
        source: str,
        weights: str | None = None,
        arguments: dict[str, Any] | None = None,
        mean: list[float] | None = None,
        std: list[float] | None = None,
        input_shape: list[int] | None = None,
        resize: int | None = None,
        classes: list[str | int] | str | None = None,
        attack: str = DEFAULT_ATTACK,
        attack_options: dict[str, Any] | None = None,
        queries: int = 4000,
        epsilon: float | None = None,
        norm: str | None = None,
        targets: int | list[int] | str | None = None,
        quantize: str = "auto",
        seed: int = 0,
        reference: bool | Literal["short", "short-all"] = False,
        query_batch_size: int | str | None = None,
        accelerate: str = "on",
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        input_range: list[float] | None = None,
        layout: str | None = None,
        channel_order: str | None = None,
        output: int | str | None = None,
        threshold: float | None = None,
        abstain: int | str | None = None,
        abstention_fools: bool | None = None,
        randomised: bool | None = None,
        front_end: dict[str, int | None] | None = None,
        margin: float | None = None,
        mask: str | None = None,
        fooled: str | None = None,
        weights_key: str | None = None,
    ) -> None:
        """
        Args:
            source: torchvision:NAME, timm/NAME, a Hugging Face name, a class path, a model file, or a URL.
            weights: A state dict, a safetensors file or a Lightning checkpoint.
            arguments: Passed to the model's class. For a URL: concurrency, rate and others, as in docs/serving.md.
            mean: The normalisation's mean per channel, where the source does not know it.
            std: The normalisation's deviation per channel.
            input_shape: Channels, height and width.
            resize: The short side of a picture before the centre crop.
            classes: Class names in the model's order: a list, a file, the training folder, or imagenet.
            attack: A name from `robusteval attacks`, such as auto, a class path, or white-box.
            attack_options: The attack's options.
            queries: The budget per image.
            epsilon: An image counts as fooled if its example is no farther than this.
            norm: l2, linf or l0. By default l2, or the only norm that the attack has.
            targets: random, one class index, or one per image. By default any wrong class will do.
            quantize: auto gives 8-bit examples for 8-bit images, off keeps floats, queries rounds every query.
            seed: Seeds the attack.
            reference: Also search with gradients: short (a sample, by default in a test), short-all, true or false.
            query_batch_size: The most rows in a forward pass, or timed.
            accelerate: Search on a faster copy of the model: on, off, auto or compile.
            learning_rate: The peak rate of AdamW in `fit`.
            weight_decay: That of AdamW.
            input_range: The network's black and white, such as [0, 255] or [-1, 1].
            layout: channels-first or channels-last.
            channel_order: rgb or bgr.
            output: The name or position of the output that holds the answer.
            threshold: For a model with one score: above this it means class 1.
            abstain: A class number or a name that means no answer. Negative labels always do.
            abstention_fools: Count an abstention as a success.
            randomised: Whether the same image can get different answers. By default that is noticed.
            front_end: Steps before the model: resize, bits and jpeg, as in --model.front_end.jpeg 75.
            margin: Lengthen each example by this share, such as 0.02, so that it holds at a lower precision too.
            mask: A picture that is white where images may change, or a folder of them named like the images.
            fooled: If not a change of label: labels, embedding:0.8, segmentation, detection, or a function's path.
            weights_key: Where the file holds several sets of weights, the one to take, such as model_ema.
        """
        classes = [str(name) for name in classes] if isinstance(classes, list) else classes
        given = dict(locals())
        for_model = _taken_by(load_model, given)
        # `mean` and `std` are the model's here, since the command line's own loader never normalises.
        rest = {name: value for name, value in given.items() if name not in for_model}
        super().__init__(load_model(**for_model), **_taken_by(RobustnessModule, rest))


def _taken_by(door: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in inspect.signature(door).parameters if name in arguments}
