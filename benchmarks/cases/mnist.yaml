extends: ../../configs/mnist.yaml
model: {weights: data/weights/mnist_cw.safetensors}
