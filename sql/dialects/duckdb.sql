{# DuckDB. A dialect is these macros; see docs/architecture.md. #}
{% macro quote(name) %}"{{ name | replace('"', '""') }}"{% endmacro %}
{% macro text(x) %}CAST({{ x }} AS VARCHAR){% endmacro %}
{% macro text_to_id(x) %}CAST({{ x }} AS BIGINT){% endmacro %}
{% macro day_number(date) %}CAST({{ date }} - DATE '1970-01-01' AS INT){% endmacro %}
{% macro shared() %}MATERIALIZED {% endmacro %}
{% macro one_a_person(source) %}{{ source }}{% endmacro %}
{% macro real(x) %}CAST({{ x }} AS DOUBLE){% endmacro %}
{% macro year(day) %}YEAR(DATE '1970-01-01' + CAST({{ day }} AS INT)){% endmacro %}
{% macro literal(text) %}'{{ text | replace("'", "''") }}'{% endmacro %}
{# Of the rows (series, person_id, on_day, gap), each person's first in a series, then the first that is `gap` days or more
   after that, and so on. #}
{% macro spaced(source) -%}
SELECT series, person_id, UNNEST(LIST_REDUCE(
    LIST([on_day] ORDER BY on_day), lambda kept, next: CASE WHEN next[1] - kept[-1] >= gap THEN kept || next ELSE kept END
  )) AS on_day
  FROM ({{ source }}) r GROUP BY series, person_id, gap
{%- endmacro %}
