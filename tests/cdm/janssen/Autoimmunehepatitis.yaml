# Concepts and rules as in the Janssen COVID-19 rapid cycle analyses (ohdsi-studies/CovidVaccineRapidCycleAnalyses).
concepts: [200762]
without:
  - {concepts: [200762], days: [-365, -1]}
  - {concepts: [196463, 200763, 201613, 4012113, 4143008], exclude_concepts: [200762], days: [-365, 0]}
  - {concepts: [257628], days: [-365, 0]}
