# sparse-drift's strength: robusteval compare --config benchmarks/strength.yaml --case NAME
# For another seed, add --model.seed 1 --out runs/strength-seed1.
title: Strength
out: runs/strength
attacks: [sparse-drift]
queries: [4000]
cases:
  mnist: {extends: cases/mnist.yaml, queries: [1000, 4000]}
  cifar10: {extends: cases/cifar10.yaml}
  imagenet: {extends: cases/imagenet.yaml, queries: [1000]}
  mnist-rounded: {extends: cases/mnist.yaml, model: {quantize: queries}}
  mnist-targeted:
    {extends: cases/mnist.yaml, attacks: [sparse-drift, lp-efficient], queries: [8000], model: {targets: random}}
  cifar10-targeted:
    {extends: cases/cifar10.yaml, attacks: [sparse-drift, lp-efficient], queries: [8000], model: {targets: random}}
  mnist-linf:
    {extends: cases/mnist.yaml, attacks: [sparse-drift, lp-efficient, rays], model: {norm: linf, epsilon: 0.3}}
  cifar10-linf:
    {extends: cases/cifar10.yaml, attacks: [sparse-drift, lp-efficient, rays], model: {norm: linf, epsilon: 0.03}}
  untuned:
    attacks: [sparse-drift, lp-efficient, cgba, ttba]
    model: {source: demo, epsilon: 1.5}
    data: {source: demo, count: 100, only_correct: true}
