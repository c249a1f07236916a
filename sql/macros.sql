{# Pieces that every query uses. All dates become day numbers (days since 1970-01-01) as they are read, so the rest is
   whole-number arithmetic that means the same on every engine. No text from a protocol is ever put into a query. #}

{# A small table of whole numbers. #}
{% macro numbers(columns, rows) -%}
SELECT * FROM (VALUES
{%- for row in rows %}{{ "\n    " if loop.index0 % 6 == 0 else " " }}({{ row | map("int") | join(", ") }}){{ "," if not loop.last }}{% endfor -%}
) AS t ({{ columns }})
{%- endmacro %}

{# A pseudo-random number below 2^31 - 1 from the seed, a person and a second number. Every product fits in 64 bits. #}
{% macro draw(person, other, salt) -%}
{% set p = 2147483647 %}
{% set a = "((ABS(%s %% %d) * 1103515245 + CAST(%s + 1000000 AS BIGINT) * 48271 + %d) %% %d)" | format(person, p, other, (seed * 69621 + salt * 16807) % p, p) %}
{% set b = "((%s * %s + 12345) %% %d)" | format(a, a, p) -%}
(({{ b }} * ({{ b }} + 40692)) % {{ p }})
{%- endmacro %}

{# The greatest of `cuts` that is at most the age. #}
{% macro age_group(age, cuts) -%}
CASE{% for cut in cuts[:-1] %} WHEN {{ age }} < {{ cuts[loop.index] }} THEN {{ cut }}{% endfor %} ELSE {{ cuts[-1] }} END
{%- endmacro %}

{# (cohort, concept_id) for rows of (cohort, concept, with descendants). A concept matches itself even where
   concept_ancestor lacks that row. #}
{% macro expand(rows) -%}
SELECT cohort, CAST(concept_id AS BIGINT) AS concept_id FROM ({{ numbers("cohort, concept_id, descend", rows) }}) listed
{% set ancestors = rows | selectattr(2) | map(attribute=1) | unique | list %}
{% if ancestors %}
  UNION
  SELECT named.cohort, a.descendant_concept_id
  FROM ({{ numbers("cohort, concept_id, descend", rows) }}) named
  JOIN {{ cdm.table("concept_ancestor", "ancestor_concept_id descendant_concept_id") }} a
    ON a.ancestor_concept_id = named.concept_id
  WHERE named.descend = 1
{% endif %}
{%- endmacro %}

{# Visits of these kinds, as (person_id, first_day[, last_day]). #}
{% macro visits(kinds, with_end=false) -%}
SELECT v.person_id, v.visit_start_date AS first_day
    {{- ", COALESCE(v.visit_end_date, v.visit_start_date) AS last_day" if with_end }}
  FROM {{ cdm.table("visit_occurrence", "person_id visit_concept_id visit_start_date" ~ (" visit_end_date" if with_end)) }} v
  JOIN ({{ expand(kinds) }}) kind ON kind.concept_id = v.visit_concept_id
{%- endmacro %}

{# (cohort, person_id, on_day) up to the last cutoff, with repeats. Each table is read once for all its cohorts. #}
{% macro records(group) -%}
{% for source in group.sources %}
{{ "  UNION ALL\n" if not loop.first }}  SELECT c.cohort, r.person_id, r.{{ source.date }} AS on_day
  FROM {{ cdm.table(source.table, "person_id " ~ source.concept ~ " " ~ source.date) }} r
  JOIN (
    {{ expand(source.included) }}
    {% if source.excluded %}
    EXCEPT SELECT * FROM ({{ expand(source.excluded) }}) left_out
    {% endif %}
  ) c ON c.concept_id = r.{{ source.concept }}
  WHERE r.{{ source.date }} <= {{ last_day }}
  {% if source.inpatient %}
    AND EXISTS (
      SELECT 1 FROM ({{ visits([(0, 9201, 1), (0, 262, 1)], with_end=true) }}) stay
      WHERE stay.person_id = r.person_id AND r.{{ source.date }} BETWEEN stay.first_day AND stay.last_day)
  {% endif %}
{% endfor %}
{% for table, rows in group.imported %}
{{ "  UNION ALL\n" if group.sources or not loop.first }}  SELECT c.cohort, r.subject_id AS person_id, r.cohort_start_date AS on_day
  FROM {{ cdm.cohort_table(table) }} r
  JOIN ({{ numbers("cohort, definition", rows) }}) c ON c.definition = r.cohort_definition_id
  WHERE r.cohort_start_date <= {{ last_day }}
{% endfor %}
{%- endmacro %}
