# Concepts as in the OHDSI COVID-19 vaccine rapid cycle analyses (Janssen).
name: AstraZeneca COVID-19 vaccine
domain: drug
concepts: [724905]
