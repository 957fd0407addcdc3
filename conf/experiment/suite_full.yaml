# @package _global_
# For compare: the suite in its full form, whose board comes with the package. See docs/suite.md.
models: [hjb, allen_cahn, barenblatt, drawn_4, drawn_20, drawn_100]
schemes: [
  dbdp1, dbdp2, multistep, deep_bsde, fbsnn, additive, unbiased, un_em, heun, diffusion,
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
# The output of benchmarks/tuning.py, with the scores of the rates 0.003, 0.01, 0.03 and 0.1.
tune:
  dbdp1: {rate: 0.01}  # scores 1.81 1.19 1.86 4.03
  dbdp2: {rate: 0.003}  # scores 1.23 1.31 1.25 1.85
  multistep: {rate: 0.03}  # scores 1.76 1.50 1.00 2.68
  deep_bsde: {rate: 0.1}  # scores 1.68 1.48 1.17 1.00
  fbsnn: {rate: 0.01}  # scores 1.31 1.00 1.40 2.16
  additive: {rate: 0.03}  # scores 1.17 1.11 1.06 1.68
  unbiased: {rate: 0.01}  # scores 1.17 1.06 1.12 1.61
  un_em: {rate: 0.03}  # scores 1.31 1.13 1.11 1.91
  heun: {rate: 0.01}  # scores 1.17 1.00 1.35 2.68
  diffusion: {rate: 0.01}  # scores 1.21 1.02 1.05 1.77
  deep_picard: {rate: 0.01}  # scores 1.04 1.03 1.03 1.23
  martingale: {rate: 0.003}  # scores 1.00 1.25 1.43 8.15
trainer:
  threads: 1  # so that the seconds compare like with like
