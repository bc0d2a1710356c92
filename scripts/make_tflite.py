"""Makes the small TFLite files that the tests run: one convolution and one dense layer, trained on the demo's digits.

It needs TensorFlow, which robusteval does not, so run it in an environment of its own:

    python scripts/make_tflite.py tests/models/tflite
"""

import sys
from pathlib import Path

import numpy as np
import tensorflow as tf

DIGITS = Path(__file__).parent.parent / "robusteval" / "demo" / "digits.npz"
# By file: the type of the input and output, and the network's black and white.
KINDS = {"float": (None, 0, 1), "int8": (tf.int8, 0, 1), "uint8": (tf.uint8, -1, 1), "normalised": (tf.int8, -0.4, 2.8)}


def trained(images, labels):
    layers = tf.keras.layers
    convolution = layers.Conv2D(4, 5, 4, activation="relu")
    network = tf.keras.Sequential([layers.Input((28, 28, 1)), convolution, layers.Flatten(), layers.Dense(10)])
    network.compile(tf.keras.optimizers.Adam(0.02), tf.keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    network.fit(images, labels, batch_size=50, epochs=10, verbose=0)
    return network


def converted(network, images, integers):
    converter = tf.lite.TFLiteConverter.from_keras_model(network)
    if integers:
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: ([image[None]] for image in images[:100])
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
        converter.inference_input_type = converter.inference_output_type = integers
    return converter.convert()


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    with np.load(DIGITS) as digits:
        pixels, labels = digits["images"].reshape(-1, 28, 28, 1).astype(np.float32) / 255, digits["labels"]
    for name, (integers, black, white) in KINDS.items():
        tf.keras.utils.set_random_seed(0)
        images = pixels * (white - black) + black
        (folder / f"{name}.tflite").write_bytes(converted(trained(images, labels), images, integers))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
