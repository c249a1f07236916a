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

{# The greatest of `cuts` that is at most the age. #}
{% macro age_group(age, cuts) -%}
CASE{% for cut in cuts[:-1] %} WHEN {{ age }} < {{ cuts[loop.index] }} THEN {{ cut }}{% endfor %} ELSE {{ cuts[-1] }} END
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
