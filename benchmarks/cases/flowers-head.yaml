# python benchmarks/flowers.py makes the files of the flower cases.
model:
  source: timm/resnet50.a1_in1k
  weights: build/flowers/head.safetensors
  arguments: {num_classes: 5}
  input_shape: [3, 112, 112]
  attack: auto
  queries: 100
  epsilon: 1.0
data:
  source: build/flowers/case.npz
  count: 8
  only_correct: true
