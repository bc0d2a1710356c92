# Every L2 attack at one budget and rounding: robusteval compare --config benchmarks/all-attacks.yaml --case NAME
title: All L2 attacks
out: runs/all-attacks
attacks: [sparse-drift, lp-efficient, sign-opt, hop-skip-jump, cgba, ttba, boundary, guessing-smart, opt]
queries: [4000]
cases:
  mnist: {extends: cases/mnist.yaml, reference: true}
  cifar10: {extends: cases/cifar10.yaml, reference: true}
  imagenet: {extends: cases/imagenet.yaml, queries: [1000]}
