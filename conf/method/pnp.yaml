# Plug-and-play with a shipped denoiser. It needs no training.
name: pnp
weight: null # tuned on validation data unless given
iterations: 30
