extends: flowers-head.yaml
model: {source: timm/resnet18.a1_in1k, weights: build/flowers/tuned.safetensors}
