# Does training on sparse examples help? One small network is trained four ways and then attacked:
#   robusteval compare --config configs/training.yaml --case mnist
title: Adversarial training
out: runs/training
attacks: [sparse-drift]
queries: [1000]
reference: true
model: {source: robusteval.models.SmallNet, learning_rate: 0.005}
data: {count: 500, batch_size: 100}
fit:
  data: {train_count: 10000}
  trainer: {max_epochs: 16}
cases:
  mnist:
    model: {epsilon: 1.5}
    data: {source: mnist}
    models:
      clean: {fit: {}}
      noise:
        fit: {trainer: {callbacks: [{class_path: robusteval.callbacks.AdversarialTraining, init_args: {
          <<: &mnist {epsilon: 2.0, share: 0.5, warmup_epochs: 1, ramp_epochs: 3}, attack: noise}}]}}
      hard-label:
        fit: {trainer: {callbacks: [{class_path: robusteval.callbacks.AdversarialTraining, init_args: {
          <<: *mnist, attack: sparse-drift, queries: 300}}]}}
      gradient:
        fit: {trainer: {callbacks: [{class_path: robusteval.callbacks.AdversarialTraining, init_args: {
          <<: *mnist, attack: gradient}}]}}
  cifar10:
    model: {epsilon: 0.5, arguments: {channels: 3, side: 32, width: 16}}
    data: {source: cifar10, count: 100}
    fit: {data: {train_count: 3000}, trainer: {max_epochs: 10}}
    models:
      clean: {fit: {}}
      noise:
        fit: {trainer: {callbacks: [{class_path: robusteval.callbacks.AdversarialTraining, init_args: {
          <<: &cifar10 {epsilon: 0.75, share: 0.5, warmup_epochs: 1, ramp_epochs: 2}, attack: noise}}]}}
      hard-label:
        fit: {trainer: {callbacks: [{class_path: robusteval.callbacks.AdversarialTraining, init_args: {
          <<: *cifar10, attack: sparse-drift, queries: 300}}]}}
      gradient:
        fit: {trainer: {callbacks: [{class_path: robusteval.callbacks.AdversarialTraining, init_args: {
          <<: *cifar10, attack: gradient}}]}}
