name: sirt
iterations: null # tuned on validation data unless given
positive: false # true allows no value below zero
