backend: astra
