defaults:
  - _self_
  - method: primal_dual
  - geometry: parallel # each data set brings its own
  - forward_model: linear
  - data: ellipses
  - operator: auto
  - recipe: paper
  - logger: csv
  - callbacks: null
  - ct_scores: null
  - trainer: default
  - optional experiment/per_method: null
  - optional experiment/few_views: null
  - experiment: null
  - override hydra/job_logging: none

seed: 0
out: null # the folder to write to; by default a new one under outputs/ or multirun/
resume: null # a run's folder to carry on with
weights: null # a shipped model or a model.safetensors to start from
train: true
test_weights: null # last, or best on validation data; by default best from weights= or on data=scan
save_predictions: false # true writes each test image's reconstruction to predictions.h5
metrics: {} # more scores: +metrics.NAME=module.function, of (images, truth)
compile: ${recipe.compile}
cuda_graph: false # with operator=triton: replays each step's passes, and skips their Python
recompute: false # activation checkpointing: one more forward pass, far less memory
checkpoint:
  every_n_steps: 200

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: ${first_set:${out},${resume},${job_folder:outputs},outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}}
  sweep:
    dir: ${first_set:${out},${job_folder:multirun},multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}}
  help:
    app_name: lpd.run
    header: "Trains a reconstruction method, then tests it: python -m lpd.run [key=value ...]"
