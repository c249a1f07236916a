"""One module for each database engine; `base` is what they all provide."""
