# Concepts as in the OHDSI COVID-19 vaccine rapid cycle analyses (Janssen), and CVX 208.
name: Pfizer-BioNTech COVID-19 vaccine
domain: drug
concepts: [724907, 1219271, 37003431, 37003433, 37003436, 42797615, 42797616]
exact: [1219271, 37003431, 42797615, 42797616]
