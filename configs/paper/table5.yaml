# Table 5 of Zhou et al. --case picks a row; --images scales it down.
title: L∞
out: runs/table5
attacks: [boundary, opt, sign-opt, lp-efficient]
model: {quantize: "off", norm: linf}
cases:
  mnist: {extends: ../mnist.yaml, queries: [15000], model: {epsilon: 0.3}}
  mnist-targeted: {extends: ../mnist.yaml, queries: [20000], model: {epsilon: 0.3, targets: random}}
  cifar10: {extends: ../cifar10.yaml, queries: [4000], model: {epsilon: 0.03}}
  cifar10-targeted: {extends: ../cifar10.yaml, queries: [8000], model: {epsilon: 0.03, targets: random}}
  imagenet: {extends: imagenet.yaml, queries: [4000], model: {epsilon: 0.03}}
  imagenet-targeted: {extends: imagenet.yaml, queries: [10000], model: {epsilon: 0.3, targets: random}}
