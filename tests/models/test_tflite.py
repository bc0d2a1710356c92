"""TensorFlow's own conversions, made by scripts/make_tflite.py, under the real runtime."""

import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from robusteval import InputError, load_images, load_model, run_attack

runtime = pytest.importorskip("ai_edge_litert.interpreter")
FILES = Path(__file__).parent / "tflite"
DIGITS = load_images("demo")
IMAGES, LABELS = torch.stack([DIGITS[at]["image"] for at in range(20)]), torch.tensor(DIGITS.labels[:20])


def as_deployed(name, images):
    """An application hands over its pixels' bytes, and takes the largest byte that comes back."""
    interpreter = runtime.Interpreter(str(FILES / f"{name}.tflite"))
    interpreter.allocate_tensors()
    (given,), (answer,) = interpreter.get_input_details(), interpreter.get_output_details()
    levels = (images.permute(0, 2, 3, 1) * 255).round().numpy()
    for row in {"float": levels / 255, "uint8": levels}.get(name, levels - 128):
        interpreter.set_tensor(given["index"], row[None].astype(given["dtype"]))
        interpreter.invoke()
        scale, zero = answer["quantization"]
        yield (interpreter.get_tensor(answer["index"])[0].astype(np.float32) - zero) * (scale or 1)


@pytest.mark.parametrize("name", ["float", "int8", "uint8"])
def test_a_file_answers_as_it_does_when_deployed(name):
    model = pickle.loads(pickle.dumps(load_model(FILES / f"{name}.tflite")))
    assert model.conventions.input_shape == (1, 28, 28) and model.rounds_input == (name != "float")
    np.testing.assert_allclose(model(IMAGES), list(as_deployed(name, IMAGES)), atol=1e-5)
    result = run_attack(model, IMAGES[:4], LABELS[:4], "boundary", 30)
    answers = np.argmax(list(as_deployed(name, result.adversarial)), 1)
    assert result.found.sum() >= 3 and (answers != LABELS[:4].numpy()).all()


def test_an_input_that_the_images_do_not_fill_is_said():
    with pytest.warns(UserWarning, match=r"stands for -0\.40?\d* to 2\.(8|79)"):
        load_model(FILES / "normalised.tflite")
    model = load_model(FILES / "normalised.tflite", mean=0.125, std=0.3125)
    assert [note.level for note in model.notes] == ["info"] and model(IMAGES).argmax(1).eq(LABELS).sum() >= 18


def with_statistics(path, mean, std):
    """As TFLite's metadata_schema.fbs lays them out."""
    import flatbuffers
    from ai_edge_litert import schema_py_generated as schema

    builder = flatbuffers.Builder()

    def table(fields, kind=0):
        builder.StartObject(5)
        builder.PrependUint8Slot(0, kind, 0)
        for position, offset in fields.items():
            builder.PrependUOffsetTRelativeSlot(position, offset, 0)
        return builder.EndObject()

    numbers = [builder.CreateNumpyVector(np.float32([value])) for value in (mean, std)]
    inner = table({1: table(dict(enumerate(numbers)))}, kind=1)
    for position in (4, 2, 3):
        builder.StartVector(4, 1, 4)
        builder.PrependUOffsetTRelative(inner)
        inner = table({position: builder.EndVector()})
    builder.Finish(inner, b"M001")
    model = schema.ModelT.InitFromPackedBuf(path.read_bytes())
    model.metadata.append(schema.MetadataT(name="TFLITE_METADATA", buffer=len(model.buffers)))
    model.buffers.append(schema.BufferT(data=np.frombuffer(builder.Output(), np.uint8)))
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return builder.Output()


def test_the_statistics_and_class_names_in_a_file_are_used():
    Path("m.tflite").write_bytes(with_statistics(FILES / "float.tflite", 127.5, 127.5))
    with zipfile.ZipFile("m.tflite", "a") as archive:
        archive.writestr("labels.txt", "\n".join("abcdefghij"))
        archive.writestr("calibration.csv", "1")
    model = load_model("m.tflite")
    assert model.conventions.class_names == list("abcdefghij") and "calibration.csv" in model.notes[-1].text
    torch.testing.assert_close(model(IMAGES), load_model(FILES / "float.tflite")(2 * IMAGES - 1), atol=1e-4, rtol=0)


def test_bad_files_and_images_are_named():
    shutil.copy(__file__, "text.tflite")
    with pytest.raises(InputError, match="no TFLite model"):
        load_model("text.tflite")
    with pytest.raises(InputError, match=r"takes images of shape \(28, 28, 1\)"):
        run_attack(load_model(FILES / "int8.tflite"), IMAGES[..., :9], LABELS)
