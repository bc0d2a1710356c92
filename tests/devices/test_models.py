"""Every kind of model source, and every callback, on a second device."""

import threading

import pytest
import torch
from pytorch_lightning.loggers import WandbLogger
from robusteval.callbacks import AdversarialTraining, QueryProgress, RobustnessMonitor, RunWriter
from torch import nn

from robusteval import RobustnessModule, check_model, load_model, run_attack, verify_run
from robusteval.models.exported import providers_for

from ..models.test_loading import save_onnx
from ..serving import servers, toy
from ..toys import dark_and_light, loader_of, quiet_trainer
from .chosen import DEVICE, only_simulated, placed, second_device
from .simulated import Simulation
from .test_attacks import SHAPE, assert_fit_for_mps, brightness

IMAGES, LABELS = dark_and_light(2, SHAPE)


def trainer_there(**options):
    return quiet_trainer(**placed(), **options)


def assert_as_on_the_cpu(make, images=IMAGES):
    labels = load_model(make())(images).argmax(1)
    here, there = (RobustnessModule(make(), queries=8, accelerate="on") for _ in range(2))
    quiet_trainer().test(here, loader_of(images, labels), verbose=False)
    with second_device() as simulation:
        trainer_there().test(there, loader_of(images, labels), verbose=False)
    assert simulation.operators["clamp"] + simulation.operators["clamp_"] > 0  # The attack itself ran there.
    assert there.summary["clean_accuracy"] == 100
    assert [there.summary[key] for key in ("found", "median_l2")] == pytest.approx(
        [here.summary[key] for key in ("found", "median_l2")], rel=0.05
    )
    assert_fit_for_mps(simulation)


class Creating(nn.Module):
    def __init__(self):
        super().__init__()
        self.network, self.constant = brightness(), torch.zeros(2)

    def forward(self, images):
        return self.network(images + torch.zeros(SHAPE)) + self.constant


def exported():
    torch.export.save(torch.export.export(Creating().eval(), (IMAGES,)), "m.pt2")
    return load_model("m.pt2")


def over_a_cpu_network():
    network = brightness()
    return lambda rows: network(rows)


def in_numpy(rows):
    lead = rows.numpy().mean((1, 2, 3)) - 0.5
    return lead[:, None] * [-1, 1]


@pytest.mark.parametrize(
    "make",
    [
        over_a_cpu_network,
        lambda: in_numpy,
        exported,
        lambda: load_model(f"{__name__}.brightness", mean=0.1, std=0.8, channel_order="bgr", front_end={"jpeg": 90}),
    ],
    ids=["function", "numpy", "pt2", "class path with conventions"],
)
def test_a_users_own_model(make):
    assert_as_on_the_cpu(make)


def test_onnx():
    save_onnx(torch.randn(784, 3))
    assert_as_on_the_cpu(lambda: load_model("m.onnx", output=1), dark_and_light(1, (1, 28, 28))[0])


def test_onnx_runtime_is_given_the_tests_gpu_without_tf32():
    both = ["CUDAExecutionProvider", "CPUExecutionProvider"]
    options = {"device_id": 1, "use_tf32": 0, "cudnn_conv_algo_search": "HEURISTIC"}
    assert providers_for(torch.device("cuda:1"), both) == [(both[0], options), both[1]]
    assert providers_for(torch.device("cpu"), both) == providers_for(torch.device("cuda"), both[1:]) == both[1:]


def test_a_service():
    with servers.Service("oip") as service:
        assert_as_on_the_cpu(lambda: toy.served(service), toy.toy_images(1)[0])


@only_simulated
def test_the_threads_that_ask_a_service_leave_the_device_alone(monkeypatch):
    threads, dispatch = set(), Simulation.__torch_dispatch__

    def watched(*arguments):
        threads.add(threading.current_thread())
        return dispatch(*arguments)

    monkeypatch.setattr(Simulation, "__torch_dispatch__", watched)
    images = toy.toy_images(2)[0]
    with servers.Service("oip") as service, second_device():
        model = load_model(service.url, classes=toy.NAMES, mean=0.01, std=0.99)
        result = run_attack(model.to(DEVICE), images.to(DEVICE), model(images).argmax(1), queries=20)
        assert result.found.all()
    assert threads == {threading.main_thread()}


def from_hugging_face():
    transformers = pytest.importorskip("transformers")
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1])
    transformers.ResNetForImageClassification(config).save_pretrained("hub")
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained("hub")
    return {"source": "hub"}


def from_timm():
    torch.save(pytest.importorskip("timm").create_model("test_resnet").state_dict(), "w.pt")
    return {"source": "timm/test_resnet.r160_in1k", "weights": "w.pt"}


def from_torchvision():
    torch.save(pytest.importorskip("torchvision").models.squeezenet1_1(num_classes=2).state_dict(), "w.pt")
    return {"source": "torchvision:squeezenet1_1", "weights": "w.pt", "arguments": {"num_classes": 2}}


@pytest.mark.parametrize("saved", [from_hugging_face, from_timm, from_torchvision])
def test_a_librarys_model(saved):
    arguments = saved()
    assert_as_on_the_cpu(lambda: load_model(**arguments), dark_and_light(1, (3, 32, 32))[0])


def test_the_callbacks_of_a_test_and_the_checks_around_it():
    wandb = pytest.importorskip("wandb")
    module, writer = RobustnessModule(brightness(), queries=12), RunWriter("run", report=False)
    with second_device() as simulation:
        logger = WandbLogger(offline=True)  # It brings the dashboard with it.
        trainer_there(callbacks=[writer, QueryProgress()], logger=logger).test(module, loader_of(IMAGES, LABELS))
        logged = dict(logger.experiment.summary)
        wandb.finish()
        assert verify_run("run", brightness().to(DEVICE)) == []
        assert check_model(brightness().to(DEVICE), IMAGES, LABELS, queries=12).accuracy == 100
    assert (writer.run.summary["found"], "examples" in logged) == (2, True)
    assert_fit_for_mps(simulation)


@pytest.mark.parametrize("attack", ["sparse-drift", "gradient"])
def test_the_callbacks_of_a_fit(attack):
    def fitted(make_trainer):
        callbacks = [AdversarialTraining(attack, 10, refresh=1.0), RobustnessMonitor(queries=10, count=2)]
        trainer = make_trainer(callbacks=callbacks, max_epochs=2, num_sanity_val_steps=0)
        trainer.fit(module := RobustnessModule(brightness()), *[loader_of(IMAGES, LABELS)] * 2)
        return float(trainer.callback_metrics["val_median_l2"]), *module.model[0].weight.flatten().tolist()

    with second_device() as simulation:
        there = fitted(trainer_there)
    assert there == pytest.approx(fitted(quiet_trainer), rel=0.05)
    assert_fit_for_mps(simulation)
