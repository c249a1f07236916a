-- For a line list alone: what a chart reviewer needs of each of an outcome's records in the study period.
-- Part 0 is its concepts, 1 the visits that span its day, 2 the person's death, and 3 the end of their observation.
-- Part 4 counts all deaths, since where there is none, nothing is known of anybody's.
{% import "definitions.sql" as d with context %}
{% import "sources.sql" as sources with context %}
{% call sources.ahead() %}
recorded AS {{ dialect.shared() }}(
  SELECT DISTINCT person_id, on_day FROM (
{{ d.records({0: outcome}) }}
  ) r WHERE on_day >= {{ first_day }}
)
SELECT 2 AS part, e.person_id, e.on_day, CAST(MIN(x.death_date) AS BIGINT) AS item, CAST(NULL AS BIGINT) AS visit_id
FROM recorded e JOIN {{ cdm.table("death", "person_id death_date", optional=true) }} x ON x.person_id = e.person_id
GROUP BY e.person_id, e.on_day
UNION ALL
SELECT 3, e.person_id, e.on_day, CAST(MAX(o.observation_period_end_date) AS BIGINT), CAST(NULL AS BIGINT)
FROM recorded e
JOIN {{ cdm.table("observation_period", "person_id observation_period_end_date") }} o
  ON o.person_id = e.person_id
GROUP BY e.person_id, e.on_day
UNION ALL
SELECT 4, CAST(NULL AS BIGINT), NULL, CAST(COUNT(x.death_date) AS BIGINT), CAST(NULL AS BIGINT)
FROM {{ cdm.table("death", "person_id death_date", optional=true) }} x
UNION ALL
SELECT DISTINCT 1, e.person_id, e.on_day, v.visit_concept_id, v.visit_occurrence_id
FROM recorded e
JOIN {{ cdm.table("visit_occurrence", "person_id? visit_occurrence_id? visit_concept_id? visit_start_date? visit_end_date?", optional=true) }} v
  ON v.person_id = e.person_id AND e.on_day BETWEEN v.visit_start_date AND GREATEST(v.visit_start_date, COALESCE(v.visit_end_date, v.visit_start_date))
{% set entry = plan.with_concepts(outcome.entry) if outcome.entry is defined else [] %}
{% if entry %}
UNION ALL
SELECT DISTINCT 0, e.person_id, e.on_day, r.concept_id, CAST(NULL AS BIGINT)
FROM recorded e JOIN ({{ d.any_of(entry, plan.concept_and_day) }}) r ON r.person_id = e.person_id AND r.start_day = e.on_day
{% endif %}
{% endcall %}
