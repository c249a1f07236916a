-- The vocabulary's entries for these concepts.
{% import "macros.sql" as m with context %}
SELECT concept_id, concept_name, domain_id, standard_concept, invalid_reason
FROM {{ cdm.table("concept", "concept_id concept_name? domain_id? standard_concept? invalid_reason?", optional=true, matching=("concept_id", concepts)) }} c
{# A propensity score names tens of thousands, and DuckDB would search a plain list of them for every row. #}
WHERE concept_id IN (SELECT wanted FROM ({{ m.numbers("wanted", (concepts or [-1]) | batch(1)) }}) listed)
