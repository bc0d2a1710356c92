seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  logger: false
  fast_dev_run: false
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  enable_checkpointing: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  inference_mode: true
  use_distributed_sampler: true
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
model:
  source: model.onnx
  mean:
  - 0.13
  std:
  - 0.31
  attack: sparse-drift
  queries: 120
  epsilon: 2.0
  quantize: auto
  seed: 0
  reference: false
  accelerate: 'on'
  learning_rate: 0.001
  weight_decay: 0.0
data:
  source: digits.npz
  root: data
  only_correct: false
  sample: false
  seed: 0
  offset: 0
  batch_size: 2
  num_workers: 0
  val_count: 1000
  augment: false
out: onnx
wandb: false
wandb_project: robusteval
jpeg_survival: false
