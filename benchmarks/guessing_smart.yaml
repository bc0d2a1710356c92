# Why guessing-smart misses its printed CIFAR-10 figure: the same walk with other kinds of noise.
title: Guessing Smart's noise
out: runs/guessing-smart
queries: [4000]
model: {quantize: "off"}
data: {count: 20}
attacks:
  - guessing-smart
  - {attack: guessing-smart, label: 16 Perlin cells a side, attack_options: {frequency: 16}}
  - {attack: guessing-smart, label: larger steps, attack_options: {frequency: 16, spherical_step: 0.15, source_step: 0.01}}
cases:
  cifar10: {extends: ../configs/cifar10.yaml}
