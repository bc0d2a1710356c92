# Which noise and steps suit guessing-smart on small images? The first two cases take tuning images; the last checks
# CIFAR-10's choice on the standard case. robusteval compare --config benchmarks/guessing_smart.yaml --case NAME
title: Guessing Smart's settings
out: runs/guessing-smart
queries: [4000]
model: {quantize: "off"}
attacks:
  - guessing-smart
  - {attack: guessing-smart, attack_options: {frequency: 16}}
  - {attack: guessing-smart, attack_options: {frequency: 16, mask: false}}
  - {attack: guessing-smart, attack_options: {frequency: 16, spherical_step: 0.025, source_step: 0.001}}
  - {attack: guessing-smart, attack_options: {perlin: false}}
  - {attack: guessing-smart, attack_options: {perlin: false, mask: false}}
  - {attack: guessing-smart, attack_options: {perlin: false, spherical_step: 0.025, source_step: 0.001}}
  - {attack: guessing-smart, attack_options: {perlin: false, spherical_step: 0.1, source_step: 0.005}}
cases:
  mnist-tuning: {extends: cases/mnist.yaml, data: {offset: 1000, count: 6}}
  cifar10-tuning: {extends: cases/cifar10.yaml, data: {offset: 1000, count: 4}}
  cifar10:
    extends: cases/cifar10.yaml
    data: {count: 20}
    attacks: [{attack: guessing-smart, label: guessing-smart, attack_options: {perlin: false, mask: false}}]
