name: fbp
filter: hann
cutoff: null # tuned on validation data unless given
