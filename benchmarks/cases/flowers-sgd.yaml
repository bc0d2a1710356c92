extends: flowers-head.yaml
model: {source: timm/efficientnet_b0.ra_in1k, weights: build/flowers/sgd.safetensors}
