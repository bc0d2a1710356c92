# What each ingredient of sparse-drift is worth, on tuning images:
#   robusteval compare --config benchmarks/ablation.yaml --case NAME
title: Ablation
out: runs/ablation
cases:
  mnist:
    extends: cases/mnist.yaml
    queries: [1000]
    data: {offset: 1000, count: 100}
    attacks:
      - sparse-drift
      - {attack: sparse-drift, label: no breeding, attack_options: {breed: false}}
      - &prior {attack: sparse-drift, label: no learned prior, attack_options: {learn_prior: false}}
      - &independent {attack: sparse-drift, label: independent probes, attack_options: {orthogonal: false}}
      - &short {attack: sparse-drift, label: short probes, attack_options: {probe_length: 0.1}}
      - &dense {attack: sparse-drift, label: dense, attack_options: {keep: 1}}
  cifar10:
    extends: cases/cifar10.yaml
    queries: [4000]
    data: {offset: 1000, count: 12}
    attacks:
      - sparse-drift
      - &ripples {attack: sparse-drift, label: no ripples, attack_options: {ripples: false}}
      - *prior
      - *independent
      - *short
      - *dense
  imagenet:
    extends: cases/imagenet.yaml
    queries: [1000]
    data: {offset: 30, count: 6}
    attacks: [sparse-drift, *ripples]
