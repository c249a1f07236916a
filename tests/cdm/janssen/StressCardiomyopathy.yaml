# Concepts and rules as in the Janssen COVID-19 rapid cycle analyses (ohdsi-studies/CovidVaccineRapidCycleAnalyses).
concepts: [40479589]
visits: &hospital [inpatient, emergency, 8870, 581381]
without:
  - concepts: [321319]
    exclude_concepts: [312383, 4124693, 4163710, 4190773, 4261970]
    visits: *hospital
    days: [-365, -1]
