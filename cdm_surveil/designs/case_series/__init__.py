"""What the designs that compare a case with itself share: the cases, their days, and the likelihood."""
