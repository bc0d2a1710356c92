# The demo's network. scripts/make_demo_data.py runs this.
out: runs/fit-demo
model:
  source: robusteval.models.SmallNet
  arguments: {width: 16}
  learning_rate: 0.005
data:
  source: mnist
  batch_size: 128
trainer:
  max_epochs: 3
