# wandb sweep configs/wandb-sweep.yaml, then `wandb agent` with the id that it prints.
# Each trial gets a run folder of its own in runs/, named after its settings.
method: grid
metric: {name: median_l2, goal: minimize}
parameters:
  model.attack_options.dense_share: {values: [0.5, 0.625, 0.75, 0.875]}
  model.attack_options.entries_per_trial: {values: [10, 20, 40]}
command:
  - robusteval
  - test
  - --config=configs/mnist.yaml
  - --wandb
  - ${args}
