# The paper's CIFAR-10 network. Train the weights first: robusteval fit --config configs/fit/cifar10.yaml
model:
  source: robusteval.models.CifarNet
  weights: runs/fit-cifar10/last.ckpt
  attack: lp-efficient
  queries: 4000
  epsilon: 0.5
data:
  source: cifar10
  count: 100
  only_correct: true
  batch_size: 50
