-- One cohort. Part 0 is its entries; part 1 the people and records after each step; part 2 its records by concept;
-- part 3 the people and entries after each step of its subset.
{% import "definitions.sql" as d with context %}
{% import "sources.sql" as sources with context %}
{% set subset = subset | default([]) %}
{% call sources.ahead() %}
{% set whole %}
{% if definition %}
{{ d.define(definition, "cohort", definition.subset_uses_ends) }}
{%- elif subset %}
{{ d.entries(table, with_end=true) }}
{%- else %}
SELECT subject_id AS person_id, cohort_start_date AS start_day, COALESCE(cohort_end_date, cohort_start_date) AS end_day
  FROM {{ cdm.cohort_table(table, [table.cohort_id], with_end=true) }} r
  WHERE cohort_definition_id = {{ table.cohort_id }} AND cohort_start_date IS NOT NULL
{%- endif %}
{% endset %}
{# An entry in the YAML form is a day, even where its subset asks how long its record lasts. #}
{% macro distinct(source) -%}
SELECT DISTINCT person_id, start_day, {{ "start_day AS " if definition and not definition.exit }}end_day FROM ({{ source }}) r WHERE person_id IS NOT NULL
{%- endmacro %}
found AS (
  {{ distinct(d.narrow(whole, subset, "subset")) }}
),
entries AS (
{% if from_dose | default(false) %}
  SELECT f.person_id, f.start_day, MIN(f.end_day) AS end_day FROM found f
  JOIN ({{ dialect.spaced("SELECT 0 AS series, person_id, start_day AS on_day, %d AS gap FROM found" % (clean_days + 1)) }}) s
    ON s.person_id = f.person_id AND s.on_day = f.start_day
  GROUP BY f.person_id, f.start_day
{% elif clean_days %}
  SELECT person_id, start_day, end_day FROM (
    SELECT f.*, LAG(start_day) OVER (PARTITION BY person_id ORDER BY start_day, end_day) AS previous FROM found f
  ) r WHERE previous IS NULL OR start_day - previous > {{ clean_days }}
{% else %}
  SELECT * FROM found
{% endif %}
)
{% set union = joiner("UNION ALL\n") %}
{% if with_entries %}
{{ union() }}SELECT 0 AS part, person_id AS item, CAST(start_day AS BIGINT) AS one, CAST(end_day AS BIGINT) AS other FROM entries
{% endif %}
{% if with_counts %}
  {% if definition %}
{{ union() }}SELECT 1, -1, COUNT(DISTINCT person_id), COUNT(*) FROM ({{ d.any_of(definition.entry | map(attribute="bare"), ["start_day"]) }}) r
    {% for step in range(definition.steps | length + 1) %}
{{ union() }}SELECT 1, {{ step }}, COUNT(DISTINCT person_id), COALESCE(SUM(copies), 0) FROM cohort_{{ step }}
    {% endfor %}
    {% set with_concepts = plan.with_concepts(definition.entry) %}
    {% if with_concepts %}
{{ union() }}SELECT 2, COALESCE(concept_id, 0), COUNT(DISTINCT person_id), SUM(copies)
FROM ({{ d.any_of(with_concepts, plan.concept_only) }}) r GROUP BY COALESCE(concept_id, 0)
    {% endif %}
  {% endif %}
{{ union() }}SELECT 1, -2, COUNT(DISTINCT person_id), COUNT(*) FROM ({{ distinct(whole) }}) r
  {% for number in range(1, subset | length + 1) %}
{{ union() }}SELECT 3, {{ number }}, COUNT(DISTINCT person_id), COUNT(*) FROM ({{ distinct("SELECT * FROM subset_%d" % number) }}) r
  {% endfor %}
{{ union() }}SELECT 1, -3, COUNT(DISTINCT person_id), COUNT(*) FROM entries
{% endif %}
{% endcall %}
