-- The concepts of each set. Later queries name them, so that they need not read the vocabulary and can use indexes.
{% import "sources.sql" as sources with context %}
SELECT concept_set, concept_id FROM (
{{ sources.concept_sets() }}
) sets
WHERE concept_set >= 0 AND concept_id IS NOT NULL
