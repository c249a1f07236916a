{# Pieces that every query uses. All dates become day numbers (days since 1970-01-01) as they are read, so the rest is
   whole-number arithmetic that means the same on every engine. Text from a protocol enters a query only through
   the dialect's `literal` or `quote`. #}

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

{# The greatest of `cuts` that is at most the age, or else the first, found by halving. #}
{% macro age_group(age, cuts) -%}
{% if cuts | length == 1 %}{{ cuts[0] }}{% else %}{% set half = cuts | length // 2 -%}
CASE WHEN {{ age }} < {{ cuts[half] }} THEN {{ age_group(age, cuts[:half]) }} ELSE {{ age_group(age, cuts[half:]) }} END{% endif %}
{%- endmacro %}

{# The day of a birthday in the year `y`, or in the year after. `birthday` is its place in a leap year, from 0, so one on
   29 February falls on 1 March in other years. #}
{% macro birthday_in(y, birthday, next=false) -%}
({{ y }}.{{ "last_day + 1" if next else "first_day" }} + {{ birthday }} - CASE WHEN {{ birthday }} >= 60 THEN 1 - {{ y }}.{{ "next_leap" if next else "leap" }} ELSE 0 END)
{%- endmacro %}

{# The last day of the risk window `w` after a dose. One that runs to the end of treatment counts from its era's end. #}
{% macro window_end(w, day, era_end) -%}
{% if uses_ends %}CASE WHEN {{ w }}.from_end = 1 THEN {{ era_end }} ELSE {{ day }} END{% else %}{{ day }}{% endif %} + {{ w }}.to_day
{%- endmacro %}

{# Runs of the intervals (person_id, first_day, last_day) in `source`: those at most `gap` days apart are one. #}
{% macro merged(source, gap) -%}
SELECT person_id, MIN(first_day) AS first_day, MAX(last_day) AS last_day
  FROM (
    SELECT person_id, first_day, last_day,
      SUM(CASE WHEN first_day <= covered_to + {{ gap }} THEN 0 ELSE 1 END) OVER (PARTITION BY person_id ORDER BY first_day) AS run
    FROM (
      SELECT person_id, first_day, last_day,
        MAX(last_day) OVER (PARTITION BY person_id ORDER BY first_day
                            ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS covered_to
      FROM ({{ source }}) intervals
    ) ordered
  ) runs
  GROUP BY person_id, run
{%- endmacro %}

{# The place of a month's first day in a leap year, from 0. #}
{% macro month_start(month, otherwise) -%}
CASE {{ month }}{% for start in (0, 31, 60, 91, 121, 152, 182, 213, 244, 274, 305, 335) %} WHEN {{ loop.index }} THEN {{ start }}{% endfor %} ELSE {{ otherwise }} END
{%- endmacro %}

{# One row a person. Sex is 1 for female, 2 for male and 0 for unknown. `birthday` is the day of the year on which age
   goes up. #}
{% macro people() -%}
  SELECT person_id, MIN(year_of_birth) AS birth_year, MIN(month_of_birth) AS birth_month, MIN(day_of_birth) AS birth_day,
{% if by_birth_date %}
    MIN({{ month_start("month_of_birth", 182) }}
        + CASE WHEN month_of_birth IS NULL OR month_of_birth NOT BETWEEN 1 AND 12 THEN 0
               WHEN day_of_birth BETWEEN 1 AND 31 THEN CAST(day_of_birth AS INT) - 1 ELSE 14 END) AS birthday,
{% else %}
    0 AS birthday,
{% endif %}
    MIN(CASE gender_concept_id WHEN 8532 THEN 1 WHEN 8507 THEN 2 ELSE 0 END) AS sex
  FROM {{ cdm.table("person", "person_id gender_concept_id year_of_birth month_of_birth? day_of_birth?") }} p
  WHERE year_of_birth IS NOT NULL AND person_id IS NOT NULL
  GROUP BY person_id
{%- endmacro %}

{% macro periods() -%}
  SELECT person_id, observation_period_start_date AS first_day, observation_period_end_date AS last_day
  FROM {{ cdm.table("observation_period", "person_id observation_period_start_date observation_period_end_date") }} o
{%- endmacro %}
