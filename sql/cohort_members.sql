{# Who enters the cohort studies, and what was recorded of them before. `studies` is a cdm.cohort_studies.CohortStudies. #}
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}

{# One study's entries, from its Enrolment and its StrataQuestions. Arm 1 is the exposed, and 0 the comparators. #}
{% macro entries(study, strata) -%}
{% macro by_stratum(of="") %}{% for column in strata.columns %}, {{ of }}{{ column }}{% endfor %}{% endmacro %}
{% set target = study.target %}
{% set active = study.active %}
{% set in_both_arms = study.in_both_arms %}
{% set arms = [(1, target, active), (0, active, target)] if active is not none else [(1, target, none)] %}
WITH starts AS (
  -- A dose of the series ends a sampled comparator's time. An active one's may be of that series itself.
  SELECT exposure, person_id, MIN(on_day) AS any_dose, MIN(CASE WHEN counted = 1 THEN on_day END) AS counted_dose,
    MIN(CASE WHEN counted = 1 THEN era_end END) AS era_end, MIN(CASE WHEN counted = 1 THEN last_day END) AS last_day
  FROM doses WHERE exposure IN ({{ arms | map(attribute=1) | join(", ") }}){{ " AND own = 1" if active is not none }}
  GROUP BY exposure, person_id
)
{% include "strata.sql" %}
,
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
  {% if study.sampled == "visit" %}
    SELECT v.person_id,
      b.first_day + MIN({{ m.draw("v.person_id", "v.first_day", 2) }} * 32 + (v.first_day - b.first_day)) % 32 AS on_day
    FROM ({{ d.visit_days(outpatient, (first_day, last_day)) }}) v
    JOIN block_days b ON b.on_day = v.first_day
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
    LEAST(e.last_day, t.last_day{{ ", COALESCE(t.switch_day - 1, e.last_day)" if study.end_at_switch }}) AS last_day,
    b.block, e.sex, {{ age }} AS age, {{ m.age_group(age, study.age_bands) }} AS band,
    {{ m.draw("t.person_id", "t.on_day", 4) }} AS draw{{ by_stratum("s.") }}
  FROM treated t
  JOIN eligible e ON e.person_id = t.person_id AND t.on_day BETWEEN e.first_day AND e.last_day
  JOIN block_days b ON b.on_day = t.on_day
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
      MAX(GREATEST({% for extra, from_end in study.window_ends %}{{ "era_end_before" if from_end else "on_day" }} + {{ extra }}, {% endfor %}{{ last_day if in_both_arms == "remove_all" else "CASE WHEN ever = 1 THEN %d ELSE on_day END" % last_day }})) AS last_day
    FROM earlier_doses WHERE exposure IN ({{ arms | map(attribute=1) | join(", ") }}){{ " AND own = 1" if active is not none }}
    GROUP BY exposure, person_id
  ) barred ON barred.person_id = t.person_id AND barred.arm = t.arm
{% endif %}
  WHERE (t.switch_day IS NULL OR t.switch_day > t.on_day)
    {{- " AND (barred.last_day IS NULL OR barred.last_day < t.on_day)" if in_both_arms != "keep_all" }}
)
{% if active is none %}
  SELECT * FROM (
    SELECT c.*, q.exposed,
      ROW_NUMBER() OVER (PARTITION BY c.arm, c.block, c.sex, c.band{{ by_stratum("c.") }} ORDER BY c.draw, c.person_id) AS place
    FROM candidates c
    JOIN (SELECT block, sex, band{{ by_stratum() }}, COUNT(*) AS exposed FROM candidates WHERE arm = 1 GROUP BY block, sex, band{{ by_stratum() }}) q
      ON q.block = c.block AND q.sex = c.sex AND q.band = c.band{% for column in strata.columns %} AND q.{{ column }} = c.{{ column }}{% endfor %}

  ) ranked WHERE place <= {{ study.ratio }} * exposed
{% else %}
  SELECT * FROM candidates
{% endif %}
{%- endmacro %}

{# The CTEs up to `members`, which has the entries of the studies with these numbers. #}
{% macro of_studies(numbers) -%}
blocks AS (
  -- Calendar months, cut at each look so that a later look cannot change an earlier match.
  {{ m.numbers("block, year_number, first_day, last_day", blocks) }}
),
block_days AS {{ dialect.shared() }}(
  -- A join on the day itself is far quicker than one on a range of days.
  SELECT b.*, b.first_day + k.days_in AS on_day
  FROM blocks b CROSS JOIN ({{ m.numbers("days_in", range(31) | batch(1)) }}) k
  WHERE b.first_day + k.days_in <= b.last_day
),
members AS {{ dialect.shared() }}(
{% for number in numbers %}
  {% set study = studies.enrolments[number] %}
  {% set strata = studies.strata[number] %}
{{ "  UNION ALL\n" if not loop.first }}  SELECT {{ number }} AS study, arm, person_id, on_day, last_day, block, sex, age, draw, era_end,
    CASE WHEN arm = 1 THEN {{ study.target }} ELSE {{ -1 if study.active is none else study.active }} END AS exposure,
    on_day + {{ study.reach }} AS reaches_to, {{ "switch_day" if study.heeds_switches else "CAST(NULL AS INT)" }} AS switch_day
    {%- for column in studies.stratum_columns %}, {{ column if column in strata.columns else "CAST(0 AS BIGINT)" }} AS {{ column }}{% endfor %}

  FROM (
{{ entries(study, strata) }}
  ) entries
{% endfor %}
)
{%- endmacro %}

{# (person_id, entry_day, covariate, source) for every condition, drug and procedure in the year before an entry that has
   a propensity score. The `source` concept is given only if it defines some arm, and is otherwise -1. #}
{% macro prior_records() -%}
{% set source_sets = studies.source_sets %}
SELECT DISTINCT c.person_id, c.on_day AS entry_day, r.covariate, {{ "COALESCE(x.concept_id, -1)" if source_sets else "-1" }} AS source
FROM (SELECT DISTINCT person_id, on_day FROM members WHERE study IN ({{ studies.scored | join(", ") }})) c
JOIN (
{% for domain in studies.domains %}
  {% set columns = domain.columns %}
  {% set wanted = ["person_id", columns.concept_id, columns.start_day] + ([columns.source_concept_id ~ "?"] if source_sets else []) %}
  {{ "UNION ALL " if not loop.first }}SELECT person_id, {{ columns.concept_id }} AS covariate, {{ columns.start_day }} AS on_day
    {{- ", %s AS source" % columns.source_concept_id if source_sets }}
  FROM {{ cdm.table(domain.table, wanted | join(" "), optional=true, days=(columns.start_day, first_day - 365, last_day)) }} r
{% endfor %}
) r ON r.person_id = c.person_id AND r.on_day BETWEEN c.on_day - 365 AND c.on_day - 1
{% if source_sets %}
LEFT JOIN (
  SELECT DISTINCT concept_id FROM concept_sets
  WHERE concept_set IN ({% for concepts in source_sets %}{{ plan.number(concepts) }}{{ ", " if not loop.last }}{% endfor %})
) x ON x.concept_id = r.source
{% endif %}
WHERE r.covariate > 0
{%- endmacro %}
