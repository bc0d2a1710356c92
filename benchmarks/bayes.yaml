# Does the Bayes attack's Gaussian process beat random sampling? robusteval compare --config benchmarks/bayes.yaml
extends: cases/cifar10.yaml
title: Gaussian process against random sampling
out: runs/bayes
queries: [50]
model: {norm: linf, epsilon: 0.05}
data: {count: 30}
attacks:
  - {attack: bayes, label: Gaussian process, attack_options: {sampler: gp}}
  - {attack: bayes, label: random, attack_options: {sampler: random}}
