# Fine-tune a trained model on sparse examples, and compare it with its first weights on held-out images:
#   robusteval fit --config configs/fit/harden.yaml --model.source SOURCE --data.source FOLDER --out runs/hardened
report: true
model: {source: timm/resnet18.a1_in1k, queries: 1000, learning_rate: 0.0003}
data: {source: photos, augment: true, batch_size: 32}
trainer:
  max_epochs: 5
  callbacks:
    - class_path: robusteval.callbacks.AdversarialTraining
      init_args: {attack: gradient, epsilon: 0.5, ramp_epochs: 1, attack_options: {steps: 3}}
    - class_path: robusteval.callbacks.RobustnessMonitor
      init_args: {queries: 300, count: 16}
