{# A cohort's model (cdm_surveil/cohorts/definition.py) as SQL.

   A set of records has person_id, the attributes that later parts need, and `copies`: the records that the row stands
   for. Each part reads the one before it once, so the SQL grows in step with the definition and needs no temp table. #}
{% import "macros.sql" as m with context %}
{% import "sources.sql" as sources with context %}

{# `r.person_id, r.start_day, ...` #}
{% macro columns(attributes, of="r") -%}
{{ of }}.person_id{% for attribute in attributes | sort %}, {{ of }}.{{ attribute }}{% endfor %}
{%- endmacro %}

{% macro concepts_of(concept_set) -%}
SELECT concept_id FROM concept_sets WHERE concept_set = {{ plan.number(concept_set) }}
{%- endmacro %}

{# An attribute of the record `r`. Age is a day's year less the year of birth. #}
{% macro value_of(attribute) -%}
{% if attribute in plan.looked_up %}of_{{ plan.looked_up[attribute].table }}.{{ plan.looked_up[attribute].column }}
{%- else %}{{ {
  "age": dialect.year("r.start_day") ~ " - of_person.year_of_birth",
  "age_at_end": dialect.year("r.end_day") ~ " - of_person.year_of_birth",
  "concept_id": "COALESCE(r.concept_id, 0)",
  "duration": "r.end_day - r.start_day",
  "low_ratio": "r.value_number / NULLIF(r.range_low, 0)",
  "high_ratio": "r.value_number / NULLIF(r.range_high, 0)",
  "over_low": "r.value_number - r.range_low",
  "over_high": "r.value_number - r.range_high",
}.get(attribute, "r." ~ attribute) }}{% endif %}
{%- endmacro %}

{# The joins that give `r` the attributes that these filters need from other tables. #}
{% macro lookups(filters) -%}
{% for table, keys, wanted in plan.lookups(filters) %}
  LEFT JOIN {{ cdm.table(table, wanted) }} of_{{ table }} ON {% for theirs, ours in keys.items() %}{{ " AND " if not loop.first }}of_{{ table }}.{{ theirs }} = r.{{ ours }}{% endfor %}

{% endfor %}
{%- endmacro %}

{% macro meets(filters, joined_by=" AND ") -%}
({% for f in filters %}{{ joined_by if not loop.first }}
{%- if f.kind == "either" %}{{ meets(f.filters, " OR ") }}
{%- elif f.kind == "compare" %}{{ value_of(f.attribute) }} {{ f.comparison }} {{ f.limits | map("number") | join(" AND ") }}
{%- elif f.kind == "like" %}{{ value_of(f.attribute) }} {{ "NOT " if f.negated }}LIKE {{ dialect.literal(f.pattern.replace("!", "!!")) }} ESCAPE '!'
{%- else %}{{ value_of(f.attribute) }} {{ "NOT " if f.negated }}IN ({{ f.concepts | map("int") | join(", ") if f.concepts is iterable else concepts_of(f.concepts) }})
{%- endif %}{% else %}1 = 1{% endfor %})
{%- endmacro %}

{% set not_reversed = "COALESCE(r.stated_supply, 0) >= 0" %}

{# A criterion's records before its rule, with these attributes. The caller may say that it keeps none after a day. #}
{% macro filtered(c, wanted, until=none) -%}
{% set filters = plan.usable_filters(c) %}
{% set stored = plan.stored(c, filters, wanted) %}
{% set ns = namespace() %}
{% if c.concepts or c.source_concepts %}
  {% set ns.sql %}SELECT {{ columns(stored) }} FROM {{ plan.scan(c, stored, until) }} r WHERE r.concept_set = {{ plan.number(c.concepts or c.source_concepts) }}
  {%- if c.concepts and c.source_concepts %} AND r.source_concept_id IN ({{ concepts_of(c.source_concepts) }}){% endif %}
  {{- " AND " ~ not_reversed if not c.reversals }}{% endset %}
{% else %}
  {% set ns.sql = sources.read(c.domain, stored) %}
{% endif %}
{% if c.first %}
  {% set ns.sql = one_each(ns.sql, stored, "start_day") %}
{% endif %}
{% if c.shifted %}
  {% set ns.sql %}SELECT {{ columns(stored | reject("in", ["start_day", "end_day"])) }}
  {%- for shift in c.shifted %}, r.{{ shift.anchor }} + {{ shift.days }} AS {{ loop.cycle("start_day", "end_day") }}{% endfor %} FROM ({{ ns.sql }}) r{% endset %}
{% endif %}
{% set fixed = {"start_day": c.fixed[0], "end_day": c.fixed[1]} %}
SELECT r.person_id{% for a in wanted | sort %}, {{ fixed[a] | number if fixed.get(a) else value_of(a) if a == "duration" else "r." ~ a }} AS {{ a }}{% endfor %}, 1 AS copies
  FROM ({{ ns.sql }}) r{{ "\n" ~ lookups(filters) ~ "  WHERE " ~ meets(filters) if filters }}
{%- endmacro %}

{# Each person's first row in this order. Ties go to the lowest record id, then to the lowest of anything else. #}
{% macro one_each(source, attributes, order) -%}
SELECT {{ columns(attributes) }}, 1 AS copies FROM (
  SELECT r.*, ROW_NUMBER() OVER (PARTITION BY person_id ORDER BY {{ order }}, record_id NULLS LAST
    {%- for a in attributes | sort if a not in ("start_day", "record_id") %}, {{ a }} NULLS LAST{% endfor %}) AS place
  FROM ({{ source }}) r
) r WHERE place = 1
{%- endmacro %}

{# The records that start in an observation period, `before` days or more from its start and `after` from its end. #}
{% macro observed(source, before=0, after=0) -%}
SELECT r.*, o.period_start, o.period_end FROM ({{ source }}) r
  JOIN {{ plan.periods() }} o ON o.person_id = r.person_id
    AND r.start_day BETWEEN o.period_start + {{ before }} AND o.period_end - {{ after }}
{%- endmacro %}

{# A criterion's records, with these attributes. #}
{% macro criterion(c, wanted) -%}
{% if c.rule %}
  {% set own = plan.for_rule(c, wanted) %}
  {% set found = filtered(c, own) %}
  {# A record in two periods that overlap is still one record. #}
  {% set sql %}
SELECT {{ columns(wanted) }}, r.copies FROM (
  SELECT DISTINCT {{ columns(own) }}, r.copies FROM (
{{ passing(observed(found), plan.with_period(own), c.rule) if c.observed else passing(found, own, c.rule) }}
  ) r
) r
  {%- endset %}
  {# Rules within rules are held, since DuckDB's planner takes twice as long for each level that it can see through. #}
{{ plan.stage(plan.new_name(), sql) if c.rule.criteria() | selectattr("rule") | first is defined else sql }}
{%- else %}{{ filtered(c, wanted) }}{% endif %}
{%- endmacro %}

{% macro any_of(criteria, wanted) -%}
{% for c in criteria %}{{ "\n  UNION ALL\n" if not loop.first }}{{ criterion(c, wanted) }}{% endfor %}
{%- endmacro %}

{# Whether a group holds, from the counts `found_0`, `found_1`... of `counted`. #}
{% macro holds(group, counted) -%}
{% set size = group.related | length + group.demographics | length + group.groups | length %}
{% if not size %}1 = 1{% else %}
0{% for related in group.related %} + CASE WHEN r.found_{{ counted.index(related) }} {{ related.comparison }} {{ related.count }} THEN 1 ELSE 0 END{% endfor %}
{% for filters in group.demographics %} + CASE WHEN {{ meets(filters) }} THEN 1 ELSE 0 END{% endfor %}
{% for inner in group.groups %} + CASE WHEN {{ holds(inner, counted) }} THEN 1 ELSE 0 END{% endfor %}
 {{ group.comparison }} {{ size if group.count is none else group.count }}{% endif %}
{%- endmacro %}

{# ` AND ...` for each bound on a related record `n`, from the index record `i`. #}
{% macro within(bounds) -%}
{% for b in bounds %} AND n.{{ b.attribute }} {{ b.comparison }} i.{{ b.anchor }}{{ " + %d" % b.days if b.days }}{% endfor %}
{%- endmacro %}

{# The records of `source` for which a group holds. One join to all its related records gives all its counts. #}
{% macro passing(source, attributes, group) -%}
{% set counted = group.all_related %}
SELECT {{ columns(attributes) }}, r.copies FROM (
{% if counted %}
  {% set shared = plan.of_related(counted) %}
  SELECT {{ columns(attributes, "i") }}, i.copies
  {%- for related in counted %},
    {% set near %}n.member = {{ loop.index0 }}{{ within(related.bounds) }}{% endset %}
    {{ "COUNT(DISTINCT CASE WHEN %s THEN n.%s END)" % (near, related.distinct) if related.distinct else "SUM(CASE WHEN %s THEN n.copies ELSE 0 END)" % near }} AS found_{{ loop.index0 }}
  {%- endfor %}

  FROM (
    SELECT {{ columns(attributes) }}, SUM(r.copies) AS copies FROM ({{ source }}) r GROUP BY {{ columns(attributes) }}
  ) i
  LEFT JOIN (
  {% for related in counted %}
    {{ "UNION ALL " if not loop.first }}SELECT {{ loop.index0 }} AS member, r.person_id, r.copies
      {%- for a in shared | sort %}, {{ "r." ~ a if a in related.attributes else "0" }} AS {{ a }}{% endfor %}

    FROM ({{ criterion(related.criterion, related.attributes) }}) r
  {% endfor %}
  ) n ON n.person_id = i.person_id
  GROUP BY {{ columns(attributes, "i") }}, i.copies
{% else %}
  SELECT {{ columns(attributes) }}, SUM(r.copies) AS copies FROM ({{ source }}) r GROUP BY {{ columns(attributes) }}
{% endif %}
) r
{{ lookups(group.all_filters) }}WHERE {{ holds(group, counted) }}
{%- endmacro %}

{# (person_id, from_day, last_day): an entry that starts on or between these days ends by the last. #}
{% macro stops(exit) -%}
{% if exit.censoring %}
SELECT person_id, CAST(NULL AS INT) AS from_day, start_day AS last_day FROM ({{ any_of(exit.censoring, ["start_day"]) }}) r
{% endif %}
{% if exit.eras %}
  {% set eras = exit.eras %}
  {% set taken %}
SELECT person_id, start_day AS first_day, {{ "end_day" if eras.days_supply is none else "start_day + %d" % eras.days_supply }} + {{ eras.extra_days }} AS last_day
FROM ({{ any_of(eras.criteria, ["start_day", "end_day"]) }}) r
  {% endset %}
{{ "UNION ALL " if exit.censoring }}SELECT person_id, first_day AS from_day, last_day FROM ({{ m.merged(taken, eras.gap_days) }}) eras
{% endif %}
{%- endmacro %}

{# (person_id, start_day, end_day) of the entries in `source`, once they are ended, joined and cut. #}
{% macro ended(source, exit) -%}
{% set planned = "LEAST(r.%s + %d, r.period_end)" % exit.after if exit.after else "r.period_end" %}
{% set intervals %}
SELECT * FROM (
  SELECT r.person_id, r.start_day AS first_day,
  {% if exit.censoring or exit.eras %}
    MIN(LEAST(r.planned, CASE WHEN r.start_day >= COALESCE(s.from_day, r.start_day) AND s.last_day BETWEEN r.start_day AND r.period_end THEN s.last_day END)) AS last_day
  {% else %}
    r.planned AS last_day
  {% endif %}
  FROM (SELECT person_id, start_day, period_end, CASE WHEN {{ planned }} >= r.start_day THEN {{ planned }} END AS planned FROM ({{ source }}) r) r
  {% if exit.censoring or exit.eras %}
  LEFT JOIN ({{ stops(exit) }}) s ON s.person_id = r.person_id
  GROUP BY r.person_id, r.start_day, r.period_end, r.planned
  {% endif %}
) r WHERE last_day IS NOT NULL
{%- endset %}
{% set opens, closes = exit.window %}
SELECT * FROM (
  SELECT person_id, {{ "GREATEST(first_day, %s)" % (opens | number) if opens else "first_day" }} AS start_day,
    {{ "LEAST(last_day, %s)" % (closes | number) if closes else "last_day" }} AS end_day
  FROM ({{ m.merged(intervals, exit.gap_days) }}) r
) r WHERE start_day <= end_day
{%- endmacro %}

{# Add a definition's CTEs, up to its subset, to the plan: `name_0` for its entry criteria, `name_1`... for its steps, and `name` itself
   for its entries (person_id, start_day, end_day), which may repeat if it has no exit. Such an entry is a day, or
   `with_end` lasts as long as its record. #}
{% macro define(definition, name, with_end=false) -%}
{% set ns = namespace(attributes=plan.of_entries(definition, with_end)) %}
{% set ns.last = plan.stage(name ~ "_0", any_of(definition.entry, ns.attributes)) %}
{% for step in definition.steps %}
  {% if step.kind == "observed" %}
    {% set sql = observed(ns.last, step.before, step.after) %}
    {% set ns.attributes = plan.with_period(ns.attributes) %}
  {% elif step.kind == "limit" %}
    {% set sql = one_each(ns.last, ns.attributes, "start_day DESC" if step.last else "start_day") %}
  {% else %}
    {% set sql = passing(ns.last, ns.attributes, step.group) %}
  {% endif %}
  {% set ns.last = plan.stage(name ~ "_" ~ loop.index, sql) %}
{% endfor %}
{% set days = "SELECT person_id, start_day, %s AS end_day FROM (%s) r" % (definition.lasts_to if with_end else "start_day", ns.last) %}
{{ plan.stage(name, ended(ns.last, definition.exit) if definition.exit else days) }}
{%- endmacro %}

{% set table_end = "GREATEST(r.cohort_start_date, COALESCE(r.cohort_end_date, r.cohort_start_date))" %}

{# The entries of `source` for which another cohort's entry is found, or is not. #}
{% macro in_cohorts(source, step) -%}
SELECT i.person_id, i.start_day, i.end_day FROM ({{ source }}) i
  LEFT JOIN (
  {% for sought in step.sought %}
    {{ "UNION ALL " if not loop.first }}SELECT {{ loop.index0 }} AS member, person_id, start_day, end_day FROM ({{ entries(sought.cohort, sought.by_end) }}) r
  {% endfor %}
  ) n ON n.person_id = i.person_id
  GROUP BY i.person_id, i.start_day, i.end_day
  HAVING MAX(CASE{% for sought in step.sought %} WHEN n.member = {{ loop.index0 }}{{ within(sought.bounds) }} THEN 1{% endfor %} ELSE 0 END) = {{ 0 if step.negated else 1 }}
{%- endmacro %}

{# Add `name_1`, `name_2`... to the plan: the entries of `source` that are left after each step of a subset. #}
{% macro narrow(source, steps, name) -%}
{% set ns = namespace(last=source) %}
{% for step in steps %}
  {% set sql %}
  {% if step.kind == "observed" %}
{{ observed(ns.last, step.before, step.after) }}
  {% elif step.kind == "limit" %}
SELECT * FROM (
  SELECT r.*, {{ "MAX" if step.last else "MIN" }}(start_day) OVER (PARTITION BY person_id) AS kept_day FROM ({{ ns.last }}) r
) r WHERE start_day = kept_day
  {% elif step.kind == "rule" %}
{{ passing("SELECT r.*, 1 AS copies FROM (%s) r" % ns.last, ["start_day", "end_day"], step.group) }}
  {% else %}
{{ in_cohorts(ns.last, step) }}
  {% endif %}
  {% endset %}
  {% set ns.last = plan.stage(name ~ "_" ~ loop.index, "SELECT DISTINCT person_id, start_day, end_day FROM (%s) r" % sql) %}
{% endfor %}
{{ ns.last }}
{%- endmacro %}

{# (person_id, start_day, end_day) of a definition or a cohort table, which a query builds once however often it is
   used. The end means something only `with_end`. #}
{% macro entries(cohort, with_end=false) -%}
{% set name = plan.name_of(cohort, with_end) %}
{% if name in plan.stages %}
SELECT * FROM {{ name }}
{%- elif cohort.cohort_id is defined %}
  {% set sql %}
SELECT r.subject_id AS person_id, r.cohort_start_date AS start_day, {{ table_end if with_end else "r.cohort_start_date" }} AS end_day
  FROM {{ cdm.cohort_table(cohort, [cohort.cohort_id], with_end) }} r
  WHERE r.cohort_definition_id = {{ cohort.cohort_id }} AND r.subject_id IS NOT NULL AND r.cohort_start_date IS NOT NULL
  {%- endset %}
{{ plan.stage(name, sql) }}
{%- elif cohort.subset %}
{{ plan.stage(name, narrow(entries(cohort.whole, with_end or cohort.subset_uses_ends), cohort.subset, name)) }}
{%- else %}
{{ define(cohort, name, with_end) }}
{%- endif %}
{%- endmacro %}

{# (cohort, person_id, on_day[, end_day]) up to the last cutoff, with repeats, for {number: a definition or a cohort table}.
   Cohorts that are just concepts share one pass over each table, and none of their records is held unless the caller asks,
   as it does where the query reads them again. #}
{% macro records(cohorts, with_end=false, held=false) -%}
{% set plain, imported, others = plan.sort_out(cohorts, with_end) %}
{% set union = joiner("  UNION ALL\n") %}
  SELECT * FROM (
{% for reading, rows in plain.items() %}
  {% set sets = rows | map(attribute=1) | list %}
{{ union() }}  SELECT c.cohort, r.person_id, r.start_day AS on_day{{ ", r.%s AS end_day" % reading.lasts_to if with_end }}
  {% if held %}
  FROM {{ plan.scan_sets(reading.domain, reading.matched, sets, reading.attributes, last_day) }} r
  JOIN ({{ m.numbers("cohort, concept_set", rows) }}) c ON c.concept_set = r.concept_set
  {% else %}
  FROM ({{ sources.read(reading.domain, reading.attributes, reading.matched, sets, (none, last_day)) }}) r
  JOIN (
    SELECT k.cohort, s.concept_id FROM concept_sets s JOIN ({{ m.numbers("cohort, concept_set", rows) }}) k ON k.concept_set = s.concept_set
  ) c ON c.concept_id = r.{{ reading.matched }}
  {% endif %}
  {% if not reading.reversals %}
  WHERE {{ not_reversed }}
  {% endif %}
{% endfor %}
{% for table, rows in imported.items() %}
{{ union() }}  SELECT c.cohort, r.subject_id AS person_id, r.cohort_start_date AS on_day
    {{- ", %s AS end_day" % table_end if with_end }}
  FROM {{ cdm.cohort_table(table, rows | map(attribute=1), with_end) }} r
  JOIN ({{ m.numbers("cohort, definition", rows) }}) c ON c.definition = r.cohort_definition_id
{% endfor %}
{% for number, definition in others.items() %}
{{ union() }}  SELECT {{ number }} AS cohort, person_id, start_day AS on_day{{ ", end_day" if with_end }} FROM ({{ entries(definition, with_end) }}) r
{% endfor %}
  ) found WHERE on_day <= {{ last_day }}
{%- endmacro %}

{# A cohort's stays (person_id, first_day, last_day), none of which touch. Each record lasts at least so many days. #}
{% macro stays(cohort, days) -%}
{% set lasting %}
SELECT person_id, on_day AS first_day, GREATEST(end_day, on_day + {{ days }}) AS last_day FROM (
{{ records({0: cohort}, with_end=true) }}
) records
{%- endset %}
{{ m.merged(lasting, 1) }}
{%- endmacro %}

{# Visits of these kinds, as (person_id, first_day), for a query that keeps those within some `days`. #}
{% macro visit_days(kinds, days) -%}
SELECT v.person_id, v.start_day AS first_day FROM ({{ sources.read("visit", ["concept_id", "start_day"], "concept_id", [plan.number(kinds)], days) }}) v
  JOIN ({{ concepts_of(kinds) }}) kind ON kind.concept_id = v.concept_id
{%- endmacro %}
