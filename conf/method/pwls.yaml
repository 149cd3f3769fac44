# Penalised weighted least squares, with Huber's penalty.
name: pwls
weight: null # tuned on validation data unless given
delta: 0.005 # the step, as a share of the object's values, above which it counts as an edge
iterations: 100
