extends: photos.yaml
model: {input_shape: [3, 128, 128], resize: 146}
