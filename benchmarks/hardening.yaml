# What do sparse examples buy? The pretrained ResNet-20 is fine-tuned with crop and flip in four ways.
#   robusteval compare --config benchmarks/hardening.yaml --case sparse-gradient
# Each of the first five cases ends with the white-box reference on 200 test images. The last three judge all five.
extends: cases/cifar10.yaml
out: runs/hardening
attacks: [white-box]
model: {attack: sparse-drift}
data: {count: 200, only_correct: false}
fit:
  data: {augment: true, batch_size: 64, val_count: 500}
cases:
  start:
    models: {start: {}}
  sparse-gradient:
    models:
      sparse-gradient:
        fit:
          <<: &gradient {model: {learning_rate: 0.001}}
          trainer:
            max_epochs: 6
            callbacks:
              - class_path: robusteval.callbacks.AdversarialTraining
                init_args: {attack: gradient, epsilon: 0.5, ramp_epochs: 1, attack_options: {steps: 3, keep: 0.15}}
              - &monitor {class_path: robusteval.callbacks.RobustnessMonitor, init_args: {queries: 300, count: 16}}
  dense-gradient:
    models:
      dense-gradient:
        fit:
          <<: *gradient
          trainer:
            max_epochs: 6
            callbacks:
              - class_path: robusteval.callbacks.AdversarialTraining
                init_args: {attack: gradient, epsilon: 0.5, ramp_epochs: 1, attack_options: {steps: 3, keep: 1.0}}
              - *monitor
  hard-label:
    models:
      hard-label:
        fit:
          <<: &few {model: {learning_rate: 0.0004}, data: {train_count: 4500}}
          trainer:
            max_epochs: 8
            callbacks:
              - class_path: robusteval.callbacks.AdversarialTraining
                init_args: {attack: sparse-drift, queries: 300, epsilon: 1.0, refresh: 0.03}
              - *monitor
  noise:
    models:
      noise:
        fit:
          <<: *few
          trainer:
            max_epochs: 8
            callbacks:
              - class_path: robusteval.callbacks.AdversarialTraining
                init_args: {attack: noise, epsilon: 1.0}
              - *monitor
  auto:
    attacks: [auto]
    queries: [2000]
    data: {count: 30}
    models: &trained
      start: {}
      sparse-gradient: {weights: runs/hardening/sparse-gradient/sparse-gradient/fit/last.ckpt}
      dense-gradient: {weights: runs/hardening/dense-gradient/dense-gradient/fit/last.ckpt}
      hard-label: {weights: runs/hardening/hard-label/hard-label/fit/last.ckpt}
      noise: {weights: runs/hardening/noise/noise/fit/last.ckpt}
  l0:
    attacks: [sparse-evo]
    queries: [2000]
    model: {epsilon: 10}
    data: {count: 30}
    models: *trained
  accuracy:
    attacks: [boundary]
    queries: [1]
    data: {count: 2000, batch_size: 250}
    models: *trained
