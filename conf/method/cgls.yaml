name: cgls
iterations: null # tuned on validation data unless given
