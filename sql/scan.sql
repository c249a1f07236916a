-- A scan's events, by days since each dose. These rows stay in memory and are never stored.
-- Part 0 is the events at each concept, 1 those of the controls, 2 the records themselves, and 3 the events of
-- codes outside the included branches, which show the timing of all diagnoses.
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
{% import "sources.sql" as sources with context %}
{% call sources.ahead() %}
{% include "scan_records.sql" %}
,
tree AS {{ dialect.shared() }}(
  -- Each recorded concept with itself and its ancestors, once each.
  SELECT {{ "CASE WHEN i.concept_id IS NULL THEN 3 ELSE 0 END" if included else 0 }} AS part, t.node, t.concept_id FROM (
    SELECT concept_id AS node, concept_id FROM kept
    UNION
    SELECT a.ancestor_concept_id, a.descendant_concept_id
    FROM {{ cdm.table("concept_ancestor", "ancestor_concept_id descendant_concept_id", optional=true, matching=("descendant_concept_id", recorded)) }} a
    JOIN (SELECT DISTINCT concept_id FROM kept) r ON r.concept_id = a.descendant_concept_id
    WHERE a.ancestor_concept_id > 0
  ) t
{% if included %}
  LEFT JOIN ({{ d.concepts_of(included) }}) i ON i.concept_id = t.node
  WHERE i.concept_id IS NOT NULL OR t.node = t.concept_id
{% endif %}
),
raised AS (
  SELECT DISTINCT t.part, t.node, r.person_id, r.on_day
  FROM kept r
  JOIN (SELECT DISTINCT person_id FROM scanned) s ON s.person_id = r.person_id
  JOIN tree t ON t.concept_id = r.concept_id
{% if controls %}
  UNION ALL
  SELECT DISTINCT 1, CAST(c.place AS BIGINT), r.person_id, r.on_day
  FROM diagnoses r
  JOIN concept_sets s ON s.concept_id = r.concept_id
  {% set sets = [] %}
  {% for concepts in controls %}{{ sets.append((loop.index0, plan.number(concepts))) or "" }}{% endfor %}
  JOIN ({{ m.numbers("place, concept_set", sets) }}) c ON c.concept_set = s.concept_set
{% endif %}
)
SELECT e.part, f.exposure, e.person_id, f.on_day AS dose_day, e.on_day - f.on_day AS since, e.node
FROM (SELECT r.*, LAG(on_day) OVER (PARTITION BY part, node, person_id ORDER BY on_day) AS previous FROM raised r) e
JOIN followed f ON f.person_id = e.person_id AND e.on_day - f.on_day BETWEEN 1 AND {{ scan.days }}
WHERE e.previous IS NULL OR e.on_day - e.previous > {{ scan.clean_days }}
UNION ALL
SELECT 2, exposure, person_id, dose_day, on_day - dose_day, concept_id FROM scanned
{% endcall %}
