# Its true robust accuracy is 48.5 to 50.0 %.
model:
  source: benchmarks.defended_net.DefendedNet
  arguments: {channels: 3, side: 32}
  weights: data/defended/cifar10_cnn_a_adv.safetensors
  mean: [0.49137255, 0.48235294, 0.44666667]
  std: [0.24705882, 0.24352941, 0.26156863]
  attack: auto
  queries: 10000
  norm: linf
  epsilon: 2/255
data:
  source: data/defended/cifar10_images.npz
  count: 200
  batch_size: 200
