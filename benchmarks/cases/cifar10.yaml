extends: ../../configs/cifar10.yaml
model:
  source: robusteval.models.ResNet20
  weights: data/weights/cifar10_resnet20.safetensors
  mean: [0.485, 0.456, 0.406]
  std: [0.229, 0.224, 0.225]
