# Table 3 of Zhou et al.: success on ImageNet at a small budget. --case picks a model; --images scales it down.
title: Untargeted L2 at 1,000 queries
out: runs/table3
attacks: [sign-opt, bayes, lp-efficient]
queries: [1000]
epsilons: [5, 10, 20]
model: {quantize: "off"}
data: {count: 1000}
cases:
  resnet50: {extends: imagenet.yaml}
  vgg16-bn: {extends: imagenet.yaml, model: {source: "torchvision:vgg16_bn"}}
