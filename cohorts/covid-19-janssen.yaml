# Concepts as in the OHDSI COVID-19 vaccine rapid cycle analyses (Janssen).
name: Janssen COVID-19 vaccine
domain: drug
concepts: [702866, 739902, 739906]
