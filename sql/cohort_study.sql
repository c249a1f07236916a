-- A cohort study's members. These rows stay in memory and are never stored.
-- Part 0 is their entries (item 1 exposed, 0 comparator), 1 their outcome records, 2 their covariates, 3 the gaps
-- within their eras, and 4 the days on which they are found to be in both arms, if that removes them.
{% import "macros.sql" as m with context %}
{% set arm_concepts, arm_sources = defining_concepts %}
{% import "definitions.sql" as d with context %}
{% import "sources.sql" as sources with context %}
{% macro by_stratum(of="") %}{% for column in strata.columns %}, {{ of }}{{ column }}{% endfor %}{% endmacro %}
{% set no_strata = ", 0" * strata.columns | length %}
{% call sources.ahead() %}
{% include "cohorts.sql" %}
{% include "strata.sql" %}
,
blocks AS (
  -- Calendar months, cut at each look so that a later look cannot change an earlier match.
  {{ m.numbers("block, year_number, first_day, last_day", blocks) }}
),
starts AS (
  -- A dose of the series ends a sampled comparator's time. An active one's may be of that series itself.
  SELECT exposure, person_id, MIN(on_day) AS any_dose, MIN(CASE WHEN counted = 1 THEN on_day END) AS counted_dose,
    MIN(CASE WHEN counted = 1 THEN era_end END) AS era_end, MIN(CASE WHEN counted = 1 THEN last_day END) AS last_day
  FROM doses{{ " WHERE own = 1" if active is not none }} GROUP BY exposure, person_id
),
{% set arms = [(1, target, active), (0, active, target)] if active is not none else [(1, target, none)] %}
treated AS (
{% for arm, exposure, other in arms %}
{{ "  UNION ALL\n" if not loop.first }}  SELECT {{ arm }} AS arm, s.person_id, s.counted_dose AS on_day, s.era_end, s.last_day, {{ "o.any_dose" if other is not none else "CAST(NULL AS INT)" }} AS switch_day
  FROM starts s
  {% if other is not none and in_both_arms == "keep_all" %}
  -- Earlier doses of the other drug do not matter. One on the same day would put an entry in both arms.
  LEFT JOIN (
    SELECT a.person_id, MIN(later.on_day) AS any_dose
    FROM starts a JOIN doses later ON later.person_id = a.person_id AND later.on_day >= a.counted_dose
    WHERE a.exposure = {{ exposure }} AND later.exposure = {{ other }} AND later.own = 1
    GROUP BY a.person_id
  ) o ON o.person_id = s.person_id
  {% elif other is not none %}
  LEFT JOIN starts o ON o.person_id = s.person_id AND o.exposure = {{ other }}
  {% endif %}
  WHERE s.exposure = {{ exposure }} AND s.counted_dose IS NOT NULL
{% endfor %}
{% if active is none %}
  UNION ALL
  -- Each person offers one day a block. Those not yet exposed on it are the pool.
  SELECT 0, c.person_id, c.on_day, {{ last_day }}, {{ last_day }}, s.any_dose
  FROM (
  {% if comparator == "visit" %}
    SELECT v.person_id,
      b.first_day + MIN({{ m.draw("v.person_id", "v.first_day", 2) }} * 32 + (v.first_day - b.first_day)) % 32 AS on_day
    FROM ({{ d.visit_days(outpatient, (first_day, last_day)) }}) v
    JOIN blocks b ON v.first_day BETWEEN b.first_day AND b.last_day
    WHERE v.first_day BETWEEN {{ first_day }} AND {{ last_day }}
    GROUP BY v.person_id, b.first_day
  {% else %}
    SELECT e.person_id, b.first_day + {{ m.draw("e.person_id", "b.first_day", 3) }} % (b.last_day - b.first_day + 1) AS on_day
    FROM (SELECT DISTINCT person_id FROM eligible WHERE last_day >= {{ first_day }}) e CROSS JOIN blocks b
  {% endif %}
  ) c
  LEFT JOIN starts s ON s.person_id = c.person_id AND s.exposure = {{ target }}
{% endif %}
),
{% set age = "b.year_number - e.birth_year - CASE WHEN t.on_day < %s THEN 1 ELSE 0 END" % m.birthday_in("y", "e.birthday") if by_birth_date else "b.year_number - e.birth_year" %}
candidates AS {{ dialect.shared() }}(
  SELECT t.arm, t.person_id, t.on_day, t.era_end, t.switch_day,
    LEAST(e.last_day, t.last_day{{ ", COALESCE(t.switch_day - 1, e.last_day)" if end_at_switch }}) AS last_day,
    b.block, e.sex, {{ age }} AS age, {{ m.age_group(age, age_bands) }} AS band,
    {{ m.draw("t.person_id", "t.on_day", 4) }} AS draw{{ by_stratum("s.") }}
  FROM treated t
  JOIN eligible e ON e.person_id = t.person_id AND t.on_day BETWEEN e.first_day AND e.last_day
  JOIN blocks b ON t.on_day BETWEEN b.first_day AND b.last_day
{% if strata.columns %}
  JOIN stratified s ON s.person_id = t.person_id AND t.on_day BETWEEN s.first_day AND s.last_day
{% endif %}
{% if by_birth_date %}
  JOIN years y ON y.year_number = b.year_number
{% endif %}
{% if in_both_arms != "keep_all" %}
  -- Nobody enters one arm while still in the risk window of an earlier dose of the other.
  LEFT JOIN (
    SELECT CASE WHEN exposure = {{ target }} THEN 0 ELSE 1 END AS arm, person_id,
      MAX(GREATEST({% for extra, from_end in window_ends %}{{ "era_end_before" if from_end else "on_day" }} + {{ extra }}, {% endfor %}{{ last_day if in_both_arms == "remove_all" else "CASE WHEN ever = 1 THEN %d ELSE on_day END" % last_day }})) AS last_day
    FROM earlier_doses WHERE exposure IN ({{ arms | map(attribute=1) | join(", ") }}){{ " AND own = 1" if active is not none }}
    GROUP BY exposure, person_id
  ) barred ON barred.person_id = t.person_id AND barred.arm = t.arm
{% endif %}
  WHERE (t.switch_day IS NULL OR t.switch_day > t.on_day)
    {{- " AND (barred.last_day IS NULL OR barred.last_day < t.on_day)" if in_both_arms != "keep_all" }}
),
members AS {{ dialect.shared() }}(
{% if active is none %}
  SELECT * FROM (
    SELECT c.*, q.exposed,
      ROW_NUMBER() OVER (PARTITION BY c.arm, c.block, c.sex, c.band{{ by_stratum("c.") }} ORDER BY c.draw, c.person_id) AS place
    FROM candidates c
    JOIN (SELECT block, sex, band{{ by_stratum() }}, COUNT(*) AS exposed FROM candidates WHERE arm = 1 GROUP BY block, sex, band{{ by_stratum() }}) q
      ON q.block = c.block AND q.sex = c.sex AND q.band = c.band{% for column in strata.columns %} AND q.{{ column }} = c.{{ column }}{% endfor %}

  ) ranked WHERE place <= {{ ratio }} * exposed
{% else %}
  SELECT * FROM candidates
{% endif %}
)
SELECT 0 AS part, person_id, on_day AS entry_day, CAST(arm AS BIGINT) AS item, on_day AS first_day, last_day,
  0 AS is_event, block, sex, age, draw, era_end{{ by_stratum() }}
FROM members
UNION ALL
SELECT 1, c.person_id, c.on_day, k.outcome, k.on_day, k.blocked_to, k.is_event, 0, 0, 0, 0, 0{{ no_strata }}
FROM members c
JOIN outcome_records k ON k.person_id = c.person_id AND k.on_day <= c.on_day + {{ longest }} AND k.blocked_to >= c.on_day
{% if in_both_arms == "remove_all" %}
UNION ALL
SELECT 4, person_id, on_day, 0, switch_day, 0, 0, 0, 0, 0, 0, 0{{ no_strata }}
FROM members WHERE switch_day IS NOT NULL
{% endif %}
{% if uses_ends %}
UNION ALL
SELECT 3, c.person_id, c.on_day, 0, g.covered_to, g.resumed, 0, 0, 0, 0, 0, 0{{ no_strata }}
FROM members c
JOIN era_gaps g ON g.person_id = c.person_id AND g.covered_to BETWEEN c.on_day AND c.era_end
  AND g.exposure = CASE WHEN c.arm = 1 THEN {{ target }} ELSE {{ -1 if active is none else active }} END
{% endif %}
{% if covariates or propensity %}
UNION ALL
SELECT DISTINCT 2, c.person_id, c.on_day, r.cohort, 0, 0, 0, 0, 0, 0, 0, 0{{ no_strata }}
FROM members c
JOIN (
  {% if propensity %}
  -- Every condition, drug and procedure, but not the concepts that define the two arms.
  SELECT r.* FROM (
    {% for domain in propensity %}
    {{ "UNION ALL " if not loop.first }}SELECT {{ domain.columns.concept_id }} AS cohort, person_id, {{ domain.columns.start_day }} AS on_day
      {% set source = domain.columns.source_concept_id %}
    FROM {{ cdm.table(domain.table, "person_id " ~ domain.columns.concept_id ~ " " ~ domain.columns.start_day ~ (" " ~ source ~ "?" if arm_sources else ""),
                      optional=true, days=(domain.columns.start_day, first_day - 365, last_day)) }} r
      {% for concepts in arm_sources %}
    {{ "WHERE" if loop.first else "AND" }} NOT EXISTS (SELECT 1 FROM ({{ d.concepts_of(concepts) }}) x WHERE x.concept_id = r.{{ source }})
      {% endfor %}
    {% endfor %}
  ) r
  LEFT JOIN ({{ d.concepts_of(arm_concepts) }}) x ON x.concept_id = r.cohort
  WHERE x.concept_id IS NULL AND r.cohort > 0
    {% if excluded_concepts.items %}
    AND NOT EXISTS (SELECT 1 FROM ({{ d.concepts_of(excluded_concepts) }}) k WHERE k.concept_id = r.cohort)
    {% endif %}
  {% else %}
{{ d.records(covariates) }}
  {% endif %}
) r ON r.person_id = c.person_id AND r.on_day BETWEEN c.on_day - 365 AND c.on_day - 1
{% endif %}
{% endcall %}
