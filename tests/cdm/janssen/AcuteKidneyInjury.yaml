# Concepts and rules as in the Janssen COVID-19 rapid cycle analyses (ohdsi-studies/CovidVaccineRapidCycleAnalyses).
domain: [condition, observation]
concepts: &injury [197320, 432961, 444044, 761083]
without: [{domain: condition, concepts: *injury, days: [-365, -1]}]
