"""Fine-tuning from the command line."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from robusteval.callbacks import AdversarialTraining

from robusteval import ImageData, RobustnessModule, load_model, load_run
from robusteval.cli import main
from robusteval.core.pixels import image_digest

from ..callbacks.test_monitor import linear_mean
from ..toys import ROOT, dark_and_light, quiet_trainer, toy_arguments


def photographs(folder, count, shape=(1, 4, 4), seed=0):
    images, labels = dark_and_light(count, shape, seed)
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        Path(folder, str(int(label))).mkdir(parents=True, exist_ok=True)
        levels = (image * 255).round().byte().permute(1, 2, 0).squeeze().numpy()
        Image.fromarray(levels).save(f"{folder}/{label}/{seed}-{index}.png")
    return images


TOY = ["--model.source=tests.callbacks.test_monitor.linear_mean", "--model.input_shape=[1,4,4]", "--model.queries=20"]


def test_one_config_ends_with_weights_and_a_report_on_images_that_were_not_trained_on(capsys):
    photographs("seen", 10)
    photographs("all", 10)
    unseen = photographs("all", 4, seed=1)
    data = ["--data.train_source=seen", "--data.source=all", "--data.val_count=2", "--data.augment=false"]
    config = [f"--config={ROOT / 'configs/fit/harden.yaml'}", "--trainer.max_epochs=1", "--out=fit"]
    assert main(["fit", *config, *TOY, *data]) == 0
    network = linear_mean()
    network.load_state_dict(torch.load("fit/weights.pt", weights_only=True))
    assert not torch.equal(network[1].weight, linear_mean()[1].weight)
    before, after = (load_run(f"fit/report/{model}/white-box") for model in ("before", "after-1-steps"))
    assert before.manifest.model_fingerprint != after.manifest.model_fingerprint
    assert len(after.records) == 4 + 2
    assert {record.digest for record in after.records} > {image_digest(image) for image in unseen}
    verdict = "Accuracy 100.0 → 100.0 % on 6 held-out images; median L2"
    assert verdict in capsys.readouterr().out
    assert verdict in Path("fit/report/report.html").read_text(encoding="utf-8")


def test_a_report_without_held_out_images_is_refused_before_training(capsys):
    assert main(["fit", *toy_arguments(), *TOY, "--data.val_count=0", "--report", "--out=fit"]) == 2
    assert "not trained on" in capsys.readouterr().err
    assert not Path("fit/last.ckpt").exists()


def test_a_fits_config_still_serves_a_test():
    assert main(["fit", *toy_arguments(), *TOY, "--trainer.max_epochs=1", "--out=fit"]) == 0
    assert main(["test", "--config=fit/config.yaml", "--model.weights=fit/weights.pt", "--out=run"]) == 0


def test_the_data_modules_augmentation_goes_on_with_replay():
    class Seeing(RobustnessModule):
        def training_step(self, batch, batch_idx):
            seen.append(batch["image"].clone())
            return 0 * super().training_step(batch, batch_idx)

    seen, image = [], np.linspace(60, 120, 144).astype(np.uint8).reshape(1, 12, 12)
    np.savez("one.npz", images=np.stack([image] * 8), labels=np.zeros(8, int))
    network = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(4), *linear_mean())
    callback = AdversarialTraining(queries=40, epsilon=0.01, warmup_epochs=1, refresh=0.25)
    trainer = quiet_trainer(max_epochs=3, callbacks=[callback])
    trainer.fit(Seeing(network), datamodule=ImageData("one.npz", augment=True, val_count=0))
    assert all(len(images.unique(dim=0)) > 3 for images in seen)
    assert len(callback.store) == 1
    assert trainer.callback_metrics["adv_queries"] <= 10


def test_a_hugging_face_model_ends_as_a_folder_that_transformers_loads():
    transformers = pytest.importorskip("transformers")
    config = transformers.ResNetConfig(
        embedding_size=2, hidden_sizes=[4], depths=[1], layer_type="basic", id2label={0: "0", 1: "1"}
    )
    transformers.ResNetForImageClassification(config).save_pretrained("start")
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained("start")
    images = photographs("pictures", 6, (3, 8, 8))
    assert main(["fit", "--model.source=start", "--data.source=pictures", "--trainer.max_epochs=1", "--out=fit"]) == 0
    own = transformers.AutoModelForImageClassification.from_pretrained("fit/model")
    expected = load_model("start", "fit/last.ckpt")(images)
    assert torch.allclose(own(images * 2 - 1).logits, expected, atol=1e-5)
    assert torch.equal(load_model("fit/model")(images), expected)
    assert not torch.equal(load_model("start")(images), expected)
