"""Run, monitor, evaluate and pool."""
