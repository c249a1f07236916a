"""How a command's work is cut up, run and put together."""
