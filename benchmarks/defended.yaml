# The defended networks, whose true robust accuracy is known: robusteval compare --config benchmarks/defended.yaml --case NAME
title: Defended models
out: runs/defended
attacks: [auto]
queries: [10000]
reference: true
cases:
  defended-mnist: {extends: cases/defended-mnist.yaml}
  defended-cifar10: {extends: cases/defended-cifar10.yaml}
  defended-cifar10-linf: {extends: cases/defended-cifar10.yaml, attacks: [sparse-drift], queries: [4000]}
  defended-mnist-L2:
    extends: cases/defended-mnist.yaml
    attacks: [sparse-drift, auto, cgba, ttba]
    queries: [4000]
    model: {norm: l2, epsilon: 1.5}
    data: {count: 40, only_correct: true}
