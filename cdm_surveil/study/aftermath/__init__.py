"""After an alert: the events that an analysis counted, their timing and subgroups, and what a review makes of them."""
