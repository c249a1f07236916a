# Concepts as in the OHDSI COVID-19 vaccine rapid cycle analyses (Janssen), and CVX 207.
name: Moderna COVID-19 vaccine
domain: drug
concepts: [724906, 829421, 36391504, 37003516, 37003517, 37003518, 42796198]
exact: [829421, 36391504, 37003516, 42796198]
