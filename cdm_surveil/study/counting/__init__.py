"""The parts of `counts`: a table's protocol, its evidence, and what is doubtful in it."""
