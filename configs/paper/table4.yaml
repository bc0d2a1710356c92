# Table 4 of Zhou et al. --case picks a data set; --images scales it down.
title: Targeted L2
out: runs/table4
attacks: [boundary, opt, sign-opt, lp-efficient]
model: {quantize: "off", targets: random}
cases:
  mnist: {extends: ../mnist.yaml, queries: [8000]}
  cifar10: {extends: ../cifar10.yaml, queries: [8000]}
  imagenet: {extends: imagenet.yaml, queries: [10000]}
