-- The domains in which the vocabulary puts each set's concepts, with one concept of each.
-- A row for the set -1 says that concept_ancestor holds something.
{% import "sources.sql" as sources with context %}
{% call sources.ahead() %}
placed AS (
  SELECT s.concept_set, s.concept_id, LOWER(c.domain_id) AS domain_id
  FROM concept_sets s
  LEFT JOIN {{ cdm.table("concept", "concept_id domain_id?", optional=true, matching=("concept_id", plan.sets())) }} c ON c.concept_id = s.concept_id
)
SELECT concept_set, domain_id, MIN(concept_id) AS concept_id FROM placed WHERE concept_set >= 0 GROUP BY concept_set, domain_id
UNION ALL
SELECT -1, NULL, 0 FROM (SELECT 1 AS one FROM {{ cdm.tally("concept_ancestor", "", optional=true) }} a WHERE records > 0 LIMIT 1) a
{% endcall %}
