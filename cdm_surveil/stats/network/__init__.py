"""Pooling the profiles of several sites."""
