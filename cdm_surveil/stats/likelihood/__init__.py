"""Likelihood profiles of a log rate ratio, from counts and from adjusted models."""
