# Fine-tune a trained model against a few pixels of any colour, and compare it with its first weights:
#   robusteval fit --config configs/fit/few-pixels.yaml --model.source SOURCE --data.source FOLDER --out runs/few-pixels
# ε is for images of about 32×32. Keep it near three times the number of pixels that you fear.
report: true
model: {source: demo, attack: sparse-evo, queries: 1000, learning_rate: 0.003}
data: {source: mnist, augment: true, batch_size: 64}
trainer:
  max_epochs: 5
  callbacks:
    - class_path: robusteval.callbacks.AdversarialTraining
      init_args: {attack: gradient, norm: l0, epsilon: 60, share: 0.75, attack_options: {steps: 1}}
    - class_path: robusteval.callbacks.RobustnessMonitor
      init_args: {norm: l0, queries: 300, count: 16}
    - class_path: robusteval.callbacks.DurationForecast
