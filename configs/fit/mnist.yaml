# The paper's MNIST network.
out: runs/fit-mnist
model:
  source: robusteval.models.MnistNet
  learning_rate: 0.002
data:
  source: mnist
  batch_size: 128
trainer:
  max_epochs: 5
