-- Records that break the CDM's rules or common sense, by kind. Only counts are returned.
{# `questions` is a cdm.record_questions.Questions. A `subject` is a cohort's number in it, or the place of a test. #}
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
{# For each of these kinds, the rows of `source` that meet its condition. #}
{% macro tally(source, conditions, item="0") -%}
SELECT subject, k.kind, item, CASE k.kind{% for kind in conditions %} WHEN {{ questions.number(kind) }} THEN n{{ loop.index }}{% endfor %} END AS records
FROM (
  SELECT subject, item{% for condition in conditions.values() %},
    COUNT(CASE WHEN {{ condition }} THEN 1 END) AS n{{ loop.index }}{% endfor %}

  FROM (SELECT r.*, {{ item }} AS item FROM ({{ source }}) r) r GROUP BY subject, item
) counted
CROSS JOIN ({{ m.numbers("kind", questions.numbers(conditions)) }}) k
{%- endmacro %}
{% set born %}
SELECT 0 AS subject, MAX(e.before_birth) AS before_birth,
    -- Whether eligible time starts before the latest day on which the person can have been born.
    MAX(CASE WHEN e.before_birth = 2 AND e.first_day < y.first_day + {{ m.month_start("e.birth_month", 335) }} + 29 THEN 1 ELSE 0 END) AS in_doubt
  FROM eligible e JOIN years y ON y.year_number = e.birth_year GROUP BY e.person_id
{%- endset %}
{{ tally(born, {"births": "1 = 1", "before_birth": "before_birth > 0", "vague_birth": "in_doubt = 1"}) }}
UNION ALL
{% set dosed %}
SELECT d.exposure AS subject, d.on_day, d.own, d.contested, d.next_dose, d.next_switched, d.last_record, x.min_gap
  FROM (
    SELECT d.*, MAX(own) OVER (PARTITION BY exposure, person_id) AS is_user,
      LEAD(switched) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS next_switched
    FROM doses d
  ) d
  JOIN dose_rules x ON x.exposure = d.exposure WHERE d.is_user = 1
{%- endset %}
{{ tally(dosed, {
  "doses": "1 = 1",
  "repeat_records": "last_record > on_day",
  "close_doses": "next_switched = 0 AND next_dose - on_day < %d" % questions.close_days,
  "chained_doses": "last_record > on_day AND last_record - on_day >= min_gap",
  "own_doses": "own = 1",
  "two_brands": "own = 1 AND contested = 1",
}) }}
{% if questions.dispensings %}
UNION ALL
{% set dispensed %}
  {% for subject, criterion in questions.dispensings %}
{{ "UNION ALL " if not loop.first }}SELECT {{ subject }} AS subject, r.stated_supply AS supply{{ ", r.stated_end - r.start_day + 1 AS dated" if uses_ends }}
  FROM ({{ d.filtered(criterion, ["start_day", "stated_supply"] + ["stated_end"] * uses_ends, last_day) }}) r
  WHERE r.start_day BETWEEN {{ first_day }} AND {{ last_day }}
  {% endfor %}
{% endset %}
{% set usable = "supply BETWEEN 1 AND %d" % plan.longest_supply %}
{% set given = "COALESCE(supply, 0) >= 0 AND " %}
{% set of_lengths = {
  "end_before_start": given ~ "dated < 1",
  "absurd_supply": "supply > %d" % plan.longest_supply,
  "end_against_supply": usable ~ " AND dated >= 1 AND ABS(dated - supply) > 1",
  "long_record": given ~ "(dated > %d OR (%s AND supply > %d))" % (questions.long_days, usable, questions.long_days),
  "no_length": given ~ "COALESCE(dated, 1) <= 1 AND NOT COALESCE(%s, FALSE)" % usable,
} %}
{{ tally(dispensed, dict({"dispensings": "1 = 1", "reversals": "supply < 0"}, **(of_lengths if uses_ends else {}))) }}
{% endif %}
{% for test in questions.tests %}
UNION ALL
{% set results %}
SELECT {{ loop.index0 }} AS subject, r.* FROM ({{ d.filtered(test.records, test.attributes) }}) r WHERE r.start_day BETWEEN {{ earliest_day }} AND {{ last_day }}
{%- endset %}
{{ tally(results, dict(
  {"tests": "1 = 1"},
  **dict({"values": "value_number IS NOT NULL", "no_value": "value_number IS NULL"} if test.by_value else {},
         **({"no_result": "COALESCE(value_concept, 0) = 0"} if test.by_concept else {}))
), "COALESCE(r.unit, 0)" if "unit" in test.attributes else "0") }}
{% endfor %}
