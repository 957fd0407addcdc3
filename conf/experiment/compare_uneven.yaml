# @package _global_
# For compare: every method on problems without symmetry.
models: [regulator, heston, basket_call]
steps: 16
repeats: 2
tune:
  deep_bsde: {iterations: 800}
  fbsnn: {iterations: 800}
trainer:
  threads: 1  # so that the seconds compare like with like
