# A pretrained network on photographs, in one folder per WordNet id.
model:
  source: timm/resnet18.a1_in1k
  resize: 256
  queries: 1000
  epsilon: 3.0
data:
  source: data/imagenet
  count: 20
  only_correct: true
  batch_size: 10
