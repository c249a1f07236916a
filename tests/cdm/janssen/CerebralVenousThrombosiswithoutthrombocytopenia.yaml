# Concepts and rules as in the Janssen COVID-19 rapid cycle analyses (ohdsi-studies/CovidVaccineRapidCycleAnalyses).
# That study also takes a platelet count in other units if its normal range starts between 130 and 170.
concepts: &thrombosis [4111714, 4179912]
exclude_concepts: [4061473]
visits: [inpatient]
without:
  - {concepts: *thrombosis, exclude_concepts: [4061473], visits: [inpatient], days: [-365, -1]}
  - domain: measurement
    concepts: [3007461, 3024386, 3024929, 3031586, 3039827, 4267147, 37393863]
    value: [10, 150]
    units: [8686, 8785, 8816, 8848, 8961, 9254, 9444]
    days: [-7, 7]
  - {concepts: [432870, 37397537], days: [-7, 7]}
