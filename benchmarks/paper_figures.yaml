# From Zhou et al., arXiv 2407.03115. Each entry is [median, success rate] or [median, success rate, PP].
# The keys are a config in configs/paper/ with its case, then the queries (and ε), then the attack.
tables1-2/mnist:
  4000: {boundary: [4.24, 1], opt: [3.65, 3], guessing-smart: [1.74, 41], sign-opt: [1.54, 46], lp-efficient: [1.41, 54.1, 46.9]}
  8000: {boundary: [4.24, 1], opt: [2.41, 18], guessing-smart: [1.69, 42], sign-opt: [1.18, 84], lp-efficient: [1.16, 82.7, 39.0]}
  14000: {boundary: [2.13, 16.3], opt: [1.76, 36], guessing-smart: [1.68, 43], sign-opt: [1.09, 94], lp-efficient: [1.08, 90.8, 30.3]}
tables1-2/cifar10:
  4000: {boundary: [3.12, 2.3], opt: [0.77, 37], guessing-smart: [0.29, 75], sign-opt: [0.26, 73], lp-efficient: [0.24, 77.1, 33.8]}
  8000: {boundary: [2.84, 7.6], opt: [0.43, 53], guessing-smart: [0.25, 80], sign-opt: [0.16, 90], lp-efficient: [0.16, 92.8, 18.2]}
  12000: {boundary: [0.78, 29.2], opt: [0.33, 61], guessing-smart: [0.24, 80], sign-opt: [0.13, 95], lp-efficient: [0.14, 95.2, 7.5]}
tables1-2/imagenet:
  4000: {boundary: [209.63, 0], opt: [83.85, 2], guessing-smart: [16.69, 12], sign-opt: [5.71, 8], lp-efficient: [4.76, 38.5, 28.6]}
  30000: {boundary: [17.40, 16.6], opt: [16.77, 14], guessing-smart: [13.27, 12], sign-opt: [2.99, 50], lp-efficient: [1.25, 91, 14.0]}
  160000: {boundary: [4.62, 41.6], opt: [4.27, 34], guessing-smart: [12.88, 12], sign-opt: [1.21, 90], lp-efficient: [0.32, 100, 10.2]}
table3/resnet50:
  1000, ε 5: {sign-opt: [null, 13.7], bayes: [null, 20.1], lp-efficient: [null, 16.8, 54.1]}
  1000, ε 10: {sign-opt: [null, 24.7], bayes: [null, 37.2], lp-efficient: [null, 32.3, 54.1]}
  1000, ε 20: {sign-opt: [null, 43.5], bayes: [null, 66.7], lp-efficient: [null, 67.2, 54.1]}
table3/vgg16-bn:
  1000, ε 5: {sign-opt: [null, 19.8], bayes: [null, 24.0], lp-efficient: [null, 27.1, 48.4]}
  1000, ε 10: {sign-opt: [null, 35.8], bayes: [null, 43.5], lp-efficient: [null, 46.0, 48.4]}
  1000, ε 20: {sign-opt: [null, 60.6], bayes: [null, 72.0], lp-efficient: [null, 78.9, 48.4]}
table4/mnist:
  8000: {boundary: [1.97, 4.7], opt: [2.59, 4.6], sign-opt: [1.75, 37.4], lp-efficient: [1.66, 38.4, 29.3]}
table4/cifar10:
  8000: {boundary: [2.12, 2.0], opt: [1.24, 15.4], sign-opt: [0.36, 73.0], lp-efficient: [0.28, 76.5, 8.5]}
table4/imagenet:
  10000: {boundary: [51.42, 0.4], opt: [40.11, 2.2], sign-opt: [19.14, 5.7], lp-efficient: [20.40, 5.7, 1.8]}
table5/mnist:
  15000: {boundary: [0.2253, 77.4], opt: [0.3472, 23.2], sign-opt: [0.2456, 64.6], lp-efficient: [0.2692, 69.4, 77.8]}
table5/mnist-targeted:
  20000: {boundary: [0.4003, 24.4], opt: [0.4066, 22.5], sign-opt: [0.3772, 27.7], lp-efficient: [0.3917, 27.8, 69.8]}
table5/cifar10:
  4000: {boundary: [0.0539, 20.6], opt: [0.0621, 26.7], sign-opt: [0.0357, 42.9], lp-efficient: [0.0350, 43.4, 59.6]}
table5/cifar10-targeted:
  8000: {boundary: [0.0807, 3.8], opt: [0.1142, 7.1], sign-opt: [0.0533, 21.8], lp-efficient: [0.0587, 23.7, 78.3]}
table5/imagenet:
  4000: {boundary: [0.1418, 7.4], opt: [0.2330, 7.9], sign-opt: [0.1265, 16.5], lp-efficient: [0.1178, 20.5, 68.8]}
table5/imagenet-targeted:
  10000: {boundary: [0.3874, 29.7], opt: [0.3700, 31.4], sign-opt: [0.3207, 44.5], lp-efficient: [0.3201, 40.2, 1.1]}
