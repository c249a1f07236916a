"""What the designs that compare people with other people share: risk time, risk sets and propensity scores."""
