# The paper's first row: its MNIST network, the first 100 digits that it gets right, 4,000 queries.
# Train the weights first: robusteval fit --config configs/fit/mnist.yaml
model:
  source: robusteval.models.MnistNet
  weights: runs/fit-mnist/last.ckpt
  attack: lp-efficient
  queries: 4000
  epsilon: 1.5
data:
  source: mnist
  count: 100
  only_correct: true
  batch_size: 100
