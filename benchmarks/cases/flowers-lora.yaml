extends: flowers-dino.yaml
model: {source: build/flowers/lora}
