# @package _global_
# What every run of docs/study.md shares.
data:
  downscale: 4
  val_patients: [pancreas-cb-001]
  test_patients: [hcc-007, kits-00001, lungdx-a0002]
  test_count: 12
metrics:
  tissue_mae: my_scores.tissue_mae
