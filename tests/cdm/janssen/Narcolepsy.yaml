# Concepts and rules as in the Janssen COVID-19 rapid cycle analyses (ohdsi-studies/CovidVaccineRapidCycleAnalyses).
concepts: &narcolepsy [436100, 437854]
without:
  - {concepts: *narcolepsy, days: [-365, -1]}
  - {concepts: [438134], exclude_concepts: *narcolepsy, days: [-365, 0]}
