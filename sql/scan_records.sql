{# The doses that a scan follows, and the diagnoses that can be events after them or keep one from being new. #}
{% import "definitions.sql" as d with context %}
{% import "sources.sql" as sources with context %}
{% include "exposed.sql" %}
followed AS {{ dialect.shared() }}(
  SELECT x.exposure, x.person_id, x.on_day FROM (
    SELECT exposure, person_id, on_day, last_day, LAG(on_day) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS previous
    FROM doses WHERE counted = 1 AND exposure < {{ of_interest }}
  ) x
  WHERE x.on_day + {{ scan.days }} <= x.last_day AND (x.previous IS NULL OR x.on_day - x.previous > {{ close_dose_days }})
),
diagnoses AS {{ dialect.shared() }}(
  SELECT DISTINCT r.person_id, r.start_day AS on_day, r.concept_id
  FROM ({{ sources.read("condition", ["concept_id", "start_day"], days=(first_day - scan.clean_days, last_day)) }}) r
  JOIN (SELECT person_id, MIN(on_day) AS first_dose, MAX(on_day) AS last_dose FROM followed GROUP BY person_id) f
    ON f.person_id = r.person_id AND r.start_day > f.first_dose - {{ scan.clean_days }} AND r.start_day <= f.last_dose + {{ scan.days }}
{% if visits %}
  JOIN ({{ sources.read("visit", ["concept_id", "start_day", "covered_to"], "concept_id", [plan.number(visits)], (none, last_day)) }}) v
    ON v.person_id = r.person_id AND r.start_day BETWEEN v.start_day AND v.covered_to
  JOIN ({{ d.concepts_of(visits) }}) kind ON kind.concept_id = v.concept_id
{% endif %}
  WHERE r.concept_id > 0
),
kept AS {{ dialect.shared() }}(
  -- The controls take their records from the excluded branches too.
  SELECT r.* FROM diagnoses r
{% if excluded %}
  LEFT JOIN ({{ d.concepts_of(excluded) }}) x ON x.concept_id = r.concept_id WHERE x.concept_id IS NULL
{% endif %}
),
scanned AS {{ dialect.shared() }}(
  SELECT f.exposure, f.person_id, f.on_day AS dose_day, r.on_day, r.concept_id
  FROM kept r JOIN followed f ON f.person_id = r.person_id AND r.on_day - f.on_day BETWEEN 1 AND {{ scan.days }}
)
