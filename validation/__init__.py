"""Published results reproduced, and error rates measured by simulation. `python -m validation` writes
docs/validation.md."""
