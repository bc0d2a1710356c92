extends: ../../configs/imagenet.yaml
model: {source: google/vit-base-patch16-224}
data: {count: 6}
