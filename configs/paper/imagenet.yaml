# The paper's ImageNet model. Point data.source at the validation images, in one folder per WordNet id.
model:
  source: torchvision:resnet50
  arguments: {weights: IMAGENET1K_V1}
  epsilon: 3.0
data:
  source: data/imagenet
  count: 100
  only_correct: true
  sample: true
  batch_size: 25
