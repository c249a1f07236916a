{# What a query's cohorts draw on: its concept sets, and one reading of each table. `plan` is a cdm.plan.Plan. #}
{% import "macros.sql" as m with context %}

{# (concept_set, concept_id). A concept matches itself even where the vocabulary lacks it, or concept_ancestor its row. #}
{% macro concept_sets() -%}
{% set items = plan.items() %}
{% set listed = m.numbers("concept_set, concept_id, descend, excluded, mapped, current_only", items or [(-1, 0, 0, 0, 0, 0)]) %}
{% set named %}
    SELECT concept_set, CAST(concept_id AS BIGINT) AS concept_id, excluded, mapped FROM ({{ listed }}) listed
{% if items | selectattr("descend") | first is defined %}
    UNION ALL
    SELECT listed.concept_set, a.descendant_concept_id, listed.excluded, listed.mapped
    FROM ({{ listed }}) listed
    JOIN {{ cdm.table("concept_ancestor", "ancestor_concept_id descendant_concept_id", optional=true,
                      matching=("ancestor_concept_id", items | selectattr("descend") | map(attribute="concept_id"))) }} a
      ON a.ancestor_concept_id = listed.concept_id
  {% set checks = items | selectattr("current_only") | first is defined and cdm.has_column("concept", "invalid_reason") %}
  {% if checks %}
    LEFT JOIN {{ cdm.table("concept", "concept_id invalid_reason", matching=("concept_id", [plan.reached_by(items | selectattr("current_only"))])) }} retired
      ON retired.concept_id = a.descendant_concept_id AND TRIM(retired.invalid_reason) <> ''
  {% endif %}
    WHERE listed.descend = 1{{ " AND (listed.current_only = 0 OR retired.concept_id IS NULL)" if checks }}
{% endif %}
{% endset %}
  SELECT concept_set, concept_id FROM (
{{ named -}}
{% if items | selectattr("mapped") | first is defined %}
    UNION ALL
    SELECT named.concept_set, r.concept_id_1, named.excluded, 0
    FROM (
{{ named }}    ) named
    JOIN {{ cdm.table("concept_relationship", "concept_id_1 concept_id_2 relationship_id invalid_reason?", matching=("concept_id_2", [plan.reached_by(items | selectattr("mapped"))])) }} r
      ON r.concept_id_2 = named.concept_id
    WHERE named.mapped = 1 AND r.relationship_id = 'Maps to' AND COALESCE(TRIM(r.invalid_reason), '') = ''
{% endif %}
{% for (length, padded), codes in plan.codes().items() %}
    UNION ALL
    SELECT listed.concept_set, c.concept_id, 0, 0
    FROM (VALUES {% for number, vocabulary, code in codes %}({{ number }}, {{ dialect.literal(vocabulary) }}, {{ dialect.literal(code) }}){{ ", " if not loop.last }}{% endfor %}) AS listed (concept_set, vocabulary, code)
    JOIN {{ cdm.table("concept", "concept_id vocabulary_id" ~ (" concept_code" if length else ""), matching=("concept_id", plan.sets())) }} c
      ON UPPER(c.vocabulary_id) = UPPER(listed.vocabulary)
  {% if length %}
      AND SUBSTR({{ "c.concept_code" if padded else "REPLACE(c.concept_code, '.', '')" }}, 1, {{ length }}) = listed.code
  {% endif %}
{% endfor %}
  ) members
  GROUP BY concept_set, concept_id HAVING MAX(excluded) = 0
{%- endmacro %}

{# A record's last day: by its end date or its supply, or else its own day. An end date before the start is none,
   and so is a supply that cannot be true. #}
{% macro last_day_of(domain, supply_first) -%}
{% set start = domain.columns.start_day %}
{% set end = domain.columns.get("end_day", "").rstrip("?") %}
{% set dated = "CASE WHEN %s >= %s THEN %s END" % (end, start, end) if end %}
{% set supplied = "CASE WHEN days_supply BETWEEN 1 AND %d THEN CAST(%s + days_supply - 1 AS INT) END" % (plan.longest_supply, start) if "days_supply" in domain.columns %}
COALESCE({{ ([supplied, dated, start] if supply_first else [dated, supplied, start]) | select | join(", ") }})
{%- endmacro %}

{# A domain's records, as person_id and these attributes. One that the domain lacks is empty. The caller may say
   that it keeps only those whose `matched` concept is in some of the plan's `sets`, or that start within some `days`. #}
{% macro read(name, attributes, matched=none, sets=(), days=none) -%}
{% set domain = plan.domains[name] %}
{% set start = domain.columns.start_day %}
{# A death with no cause counts as concept 0, which no filter on the column would find. #}
{% set matching = (domain.columns[matched], plan.sets(sets)) if matched in domain.columns and name != "death" else none %}
SELECT person_id
{%- for attribute in attributes | sort %}, {% if attribute == "end_day" -%}
COALESCE({% if attribute in domain.columns %}{{ domain.columns.end_day.rstrip("?") }}, {% endif %}
{% if "days_supply" in domain.columns %}CASE WHEN days_supply BETWEEN -1000000 AND 1000000 THEN CAST({{ start }} + days_supply AS INT) END, {% endif %}
{{ start }} + {{ domain.lasts }})
{%- elif attribute in ("covered_to", "supplied_to") %}{{ last_day_of(domain, attribute == "supplied_to") }}
{%- elif attribute == "concept_id" and name == "death" %}COALESCE({{ domain.columns.concept_id }}, 0)
{%- else %}{{ domain.columns.get(attribute, "CAST(NULL AS BIGINT)").rstrip("?") }}{% endif %} AS {{ attribute }}
{%- endfor %}

  FROM {{ cdm.table(domain.table, plan.columns(name, attributes), matching=matching, days=days and (start,) + days) }} r WHERE {{ start }} IS NOT NULL
{%- endmacro %}

{# Put all this ahead of the CTEs and the SELECT in the call's body, which is rendered first to learn what it needs. #}
{% macro ahead() -%}
{% set body = caller() %}
{% set members = cdm.members.rows(plan.sets()) %}
WITH concept_sets AS {{ dialect.shared() }}(
{% if members is none %}
{{ concept_sets() }}
{% else %}
  SELECT concept_set, CAST(concept_id AS BIGINT) AS concept_id FROM ({{ m.numbers("concept_set, concept_id", members or [(-1, 0)]) }}) listed
{% endif %}
),
{% for scan in plan.scans %}
{{ scan.name }} AS {{ dialect.shared() }}(
  SELECT s.concept_set, r.*
  FROM ({{ read(scan.domain, scan.attributes, scan.matched, scan.sets, none if scan.last_day is none else (none, scan.last_day)) }}) r
  JOIN concept_sets s ON s.concept_id = r.{{ scan.matched }}
  WHERE s.concept_set IN ({{ scan.sets | sort | join(", ") }})
),
{% endfor %}
{% if plan.uses_periods %}
observation_periods AS {{ dialect.shared() }}(
  -- As they are stored, with none merged, since that is how ATLAS reads them.
  SELECT DISTINCT person_id, start_day AS period_start, end_day AS period_end
  FROM ({{ read("observation_period", ["start_day", "end_day"]) }}) o
),
{% endif %}
{% for name, sql in plan.stages.items() %}
{{ name }} AS {{ dialect.shared() }}(
{{ sql }}
),
{% endfor %}
{{ body }}
{%- endmacro %}
