-- The vocabulary's entries for these concepts.
SELECT concept_id, concept_name, domain_id, standard_concept, invalid_reason
FROM {{ cdm.table("concept", "concept_id concept_name? domain_id? standard_concept? invalid_reason?", optional=true, matching=("concept_id", concepts)) }} c
WHERE concept_id IN ({{ (concepts or [-1]) | map("int") | join(", ") }})
