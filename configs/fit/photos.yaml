# Harden a backbone that was fine-tuned on your photographs, and compare it with its first weights:
#   robusteval fit --config configs/fit/photos.yaml --model.source SOURCE --data.source FOLDER --out runs/hardened
# It starts by saying which ε it chose, and how long it will take.
report: true
model: {source: timm/resnet18.a1_in1k, queries: 300, learning_rate: 0.0005}
data: {source: photos, augment: true, batch_size: 32, count: 16, val_count: 50}
trainer:
  max_epochs: 15
  callbacks:
    - class_path: robusteval.callbacks.AdversarialTraining
      init_args: {attack: gradient, epsilon: auto, ramp_epochs: 7, attack_options: {steps: 2, keep: 1.0}}
    - class_path: robusteval.callbacks.DurationForecast
