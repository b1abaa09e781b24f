"""Arrays in, arrays out: weights, resampling, Gaussian algebra and mixtures."""
