"""A finished study tried on its controls, given known effects: what `evaluate` is made of."""
