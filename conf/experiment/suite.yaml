# @package _global_
# For compare: the suite in its quick form, which is a part of the full one. See docs/suite.md.
defaults:
  - suite_full
  - _self_

models: [hjb, barenblatt, drawn_4, drawn_20]
seconds: [2]
repeats: 2
