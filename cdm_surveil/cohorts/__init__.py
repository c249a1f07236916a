"""What a cohort is: its model, ATLAS definitions, and lists of negative controls."""
