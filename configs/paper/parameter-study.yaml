# The parameter study of Zhou et al.: N, the dense stage's queries (dense_share of 4,000), against P.
# --case picks a data set; --images scales it down.
title: Parameter study
out: runs/parameter-study
attacks: [lp-efficient]
queries: [4000]
options:
  dense_share: [0.25, 0.375, 0.5, 0.625, 0.75, 0.875]
  entries_per_trial: [10, 20, 30, 40]
model: {quantize: "off"}
cases:
  mnist: {extends: ../mnist.yaml}
  cifar10: {extends: ../cifar10.yaml}
  imagenet: {extends: imagenet.yaml, options: {entries_per_trial: [100, 200, 500, 700]}}
