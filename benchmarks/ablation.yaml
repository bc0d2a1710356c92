# What each ingredient of sparse-drift is worth, on tuning images:
#   robusteval compare --config benchmarks/ablation.yaml --case NAME
title: Ablation
out: runs/ablation
queries: [4000]
data: {offset: 1000, count: 30}
attacks:
  - sparse-drift
  - {attack: sparse-drift, label: no breeding, attack_options: {breed: false}}
  - {attack: sparse-drift, label: no ripples, attack_options: {ripples: false}}
  - {attack: sparse-drift, label: no learned prior, attack_options: {learn_prior: false}}
  - {attack: sparse-drift, label: independent probes, attack_options: {orthogonal: false}}
  - {attack: sparse-drift, label: short probes, attack_options: {probe_length: 0.1}}
  - {attack: sparse-drift, label: dense, attack_options: {keep: 1}}
cases:
  mnist: {extends: cases/mnist.yaml}
  cifar10: {extends: cases/cifar10.yaml}
