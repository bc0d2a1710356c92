seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  logger: false
  callbacks:
  - class_path: robusteval.callbacks.AdversarialTraining
    init_args:
      attack: sparse-drift
      queries: 20
      epsilon: 1.5
      share: 0.5
      refresh: 0.25
      warmup_epochs: 0
      ramp_epochs: 0
      store_megabytes: 256.0
      seed: 0
  - class_path: robusteval.callbacks.RobustnessMonitor
    init_args:
      attack: sparse-drift
      queries: 20
      count: 2
      every_n_epochs: 1
      seed: 0
      loader: 0
  fast_dev_run: false
  max_epochs: 1
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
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
  source: robusteval.models.SmallNet
  arguments:
    width: 2
  attack: sparse-drift
  queries: 4000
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
out: fit
wandb: false
wandb_project: robusteval
