"""Driving a method over rows, and running the model at given parameters."""
