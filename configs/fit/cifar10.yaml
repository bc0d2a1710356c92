# The paper's CIFAR-10 network.
out: runs/fit-cifar10
model:
  source: robusteval.models.CifarNet
  arguments: {dropout: 0.1}
  learning_rate: 0.002
  weight_decay: 0.05
data:
  source: cifar10
  batch_size: 64
  augment: true
  val_count: 500
trainer:
  max_epochs: 8
