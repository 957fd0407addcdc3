# @package _global_
# For compare: the suite in its full form, whose board comes with the package. See docs/suite.md.
models: [hjb, allen_cahn, barenblatt, drawn_4, drawn_20, drawn_100]
schemes: [
  explicit, dbdp1, dbdp2, multistep, deep_bsde, fbsnn, additive, unbiased, un_em, heun, diffusion,
  deep_picard, martingale,
]
steps: 32
seconds: [1, 2, 4]
repeats: 5
eval_paths: 256
reference: 1e-3
time_step: true
# Drawing their usual number would use up the seconds of the backward schemes.
paths: {dbdp1: 2048, dbdp2: 2048, multistep: 2048}
# The output of benchmarks/tuning.py.
tune:
  additive: {rate: 0.01}
trainer:
  threads: 1  # so that the seconds compare like with like
