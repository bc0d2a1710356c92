extends: ../../configs/imagenet.yaml
