"""Moves: the ensemble Kalman kernels, Kalman transport and Metropolis proposals."""
