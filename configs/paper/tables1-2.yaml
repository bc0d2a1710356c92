# Tables 1 and 2 of Zhou et al., which share their runs. --case picks a data set; --images scales it down.
title: Untargeted L2
out: runs/tables1-2
model: {quantize: "off"}
cases:
  # On small images, guessing-smart has the best settings found on the tuning images of benchmarks/guessing_smart.yaml.
  mnist:
    extends: ../mnist.yaml
    queries: [4000, 8000, 14000]
    attacks:
      - boundary
      - opt
      - attack: guessing-smart
        label: guessing-smart
        attack_options: {perlin: false, spherical_step: 0.025, source_step: 0.001}
      - sign-opt
      - lp-efficient
  cifar10:
    extends: ../cifar10.yaml
    queries: [4000, 8000, 12000]
    attacks:
      - boundary
      - opt
      - {attack: guessing-smart, label: guessing-smart, attack_options: {perlin: false, mask: false}}
      - sign-opt
      - lp-efficient
  # Its defaults are those that its authors chose for ImageNet.
  imagenet:
    extends: imagenet.yaml
    queries: [4000, 30000, 160000]
    attacks: [boundary, opt, guessing-smart, sign-opt, lp-efficient]
