{# PostgreSQL 12 or later. #}
{% macro quote(name) %}"{{ name | replace('"', '""') }}"{% endmacro %}
{% macro text(x) %}CAST({{ x }} AS TEXT){% endmacro %}
{% macro text_to_id(x) %}CAST(CAST({{ x }} AS NUMERIC) AS BIGINT){% endmacro %}
{% macro day_number(date) %}({{ date }} - DATE '1970-01-01'){% endmacro %}
{% macro shared() %}MATERIALIZED {% endmacro %}
{# The planner learns that a key is unique from DISTINCT, but not from GROUP BY. It would otherwise expect billions of rows
   of a join on it, and spend most of its time clearing hash tables of that size. #}
{% macro one_a_person(source) %}SELECT DISTINCT ON (person_id) * FROM ({{ source }}) grouped{% endmacro %}
{% macro real(x) %}CAST({{ x }} AS DOUBLE PRECISION){% endmacro %}
{% macro year(day) %}CAST(EXTRACT(YEAR FROM DATE '1970-01-01' + CAST({{ day }} AS INT)) AS INT){% endmacro %}
{# The E form means the same whatever standard_conforming_strings is. #}
{% macro literal(text) %}E'{{ text | replace("\\", "\\\\") | replace("'", "''") }}'{% endmacro %}
{% macro spaced(source) -%}
WITH RECURSIVE walk AS (
    SELECT series, person_id, gap, ARRAY_AGG(on_day ORDER BY on_day) AS days, 1 AS place, MIN(on_day) AS kept
    FROM ({{ source }}) r GROUP BY series, person_id, gap
    UNION ALL
    SELECT series, person_id, gap, days, place + 1, CASE WHEN days[place + 1] - kept >= gap THEN days[place + 1] ELSE kept END
    FROM walk WHERE place < CARDINALITY(days)
  )
  SELECT DISTINCT series, person_id, kept AS on_day FROM walk
{%- endmacro %}
