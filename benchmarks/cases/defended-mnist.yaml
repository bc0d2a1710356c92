# Its true robust accuracy is 76.0 to 76.5 %.
model:
  source: benchmarks.defended_net.DefendedNet
  arguments: {channels: 1, side: 28}
  weights: data/defended/mnist_cnn_a_adv.safetensors
  attack: auto
  queries: 10000
  norm: linf
  epsilon: 0.3
  quantize: "off"
data:
  source: data/defended/mnist_images.npz
  count: 200
  batch_size: 200
