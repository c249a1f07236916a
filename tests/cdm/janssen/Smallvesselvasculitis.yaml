# Concepts and rules as in the Janssen COVID-19 rapid cycle analyses (ohdsi-studies/CovidVaccineRapidCycleAnalyses).
concepts: [37110370]
without:
  - {concepts: [37110370], days: [-365, -1]}
  - {concepts: [4137275], exclude_concepts: [318174, 37110370], days: [-365, -1]}
