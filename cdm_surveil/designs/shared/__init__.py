"""What the designs share: their inputs and outputs, person-time, cases, cohorts and the models fitted to them."""
