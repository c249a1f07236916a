-- The vocabulary's entries for these concepts.
SELECT concept_id, concept_name, domain_id, standard_concept
FROM {{ cdm.table("concept", "concept_id concept_name? domain_id? standard_concept?") }} c
WHERE concept_id IN ({{ (concepts or [-1]) | map("int") | join(", ") }})
