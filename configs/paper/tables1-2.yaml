# Tables 1 and 2 of Zhou et al., which share their runs. --case picks a data set; --images scales it down.
title: Untargeted L2
out: runs/tables1-2
attacks: [boundary, opt, guessing-smart, sign-opt, lp-efficient]
model: {quantize: "off"}
cases:
  mnist: {extends: ../mnist.yaml, queries: [4000, 8000, 14000]}
  cifar10: {extends: ../cifar10.yaml, queries: [4000, 8000, 12000]}
  imagenet: {extends: imagenet.yaml, queries: [4000, 30000, 160000]}
