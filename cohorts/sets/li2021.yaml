# The 17 adverse events of special interest of Li et al. (2021), each with its own risk window.
outcomes:
  - {id: anaphylaxis, cohort: aesi-anaphylaxis}
  - {id: appendicitis, cohort: aesi-appendicitis}
  - {id: bells-palsy, cohort: aesi-bells-palsy}
  - {id: deep-vein-thrombosis, cohort: aesi-deep-vein-thrombosis}
  - {id: dic, cohort: aesi-dic}
  - {id: encephalomyelitis, cohort: aesi-encephalomyelitis}
  - {id: febrile-seizures, cohort: aesi-febrile-seizures}
  - {id: guillain-barre, cohort: aesi-guillain-barre}
  - {id: haemorrhagic-stroke, cohort: aesi-haemorrhagic-stroke}
  - {id: immune-thrombocytopenia, cohort: aesi-immune-thrombocytopenia}
  - {id: kawasaki-disease, cohort: aesi-kawasaki-disease}
  - {id: myocardial-infarction, cohort: aesi-myocardial-infarction}
  - {id: myocarditis, cohort: aesi-myocarditis}
  - {id: narcolepsy, cohort: aesi-narcolepsy}
  - {id: non-haemorrhagic-stroke, cohort: aesi-non-haemorrhagic-stroke}
  - {id: pulmonary-embolism, cohort: aesi-pulmonary-embolism}
  - {id: transverse-myelitis, cohort: aesi-transverse-myelitis}
