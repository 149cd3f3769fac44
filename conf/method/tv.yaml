name: tv
weight: null # tuned on validation data unless given
iterations: 1000
positive: false # true allows no value below zero
