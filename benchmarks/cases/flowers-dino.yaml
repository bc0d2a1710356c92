extends: flowers-head.yaml
model: {source: build/flowers/dino, weights: null, arguments: null}
