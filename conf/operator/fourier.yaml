backend: fourier
