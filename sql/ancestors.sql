-- The ancestors of these concepts.
SELECT ancestor_concept_id, descendant_concept_id
FROM {{ cdm.table("concept_ancestor", "ancestor_concept_id descendant_concept_id", optional=true, matching=("descendant_concept_id", concepts)) }} a
WHERE ancestor_concept_id > 0 AND descendant_concept_id IN ({{ (concepts or [-1]) | map("int") | join(", ") }})
