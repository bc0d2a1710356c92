# What each ingredient of sparse-drift is worth, on tuning images:
#   robusteval compare --config benchmarks/ablation.yaml --case NAME
title: Ablation
out: runs/ablation
queries: [4000]
data: {offset: 1000, count: 30}
attacks:
  - sparse-drift
  - {attack: sparse-drift, label: no race, attack_options: {racers: 1}}
  - {attack: sparse-drift, label: no spectral prior, attack_options: {spectral_prior: 0}}
  - {attack: sparse-drift, label: no spatial prior, attack_options: {spatial_prior: 0}}
  - {attack: sparse-drift, label: short probes, attack_options: {probe_length: 0.1}}
  - {attack: sparse-drift, label: dense, attack_options: {keep: 1}}
cases:
  mnist: {extends: cases/mnist.yaml}
  cifar10: {extends: cases/cifar10.yaml}
