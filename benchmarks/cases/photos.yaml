extends: ../../configs/imagenet.yaml
model: {source: timm/resnet50.a1_in1k}
data: {count: 12}
