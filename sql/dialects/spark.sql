{# Spark SQL 4, in ANSI mode. Subtracting dates would give an interval. #}
{% macro quote(name) %}`{{ name | replace('`', '``') }}`{% endmacro %}
{% macro text(x) %}CAST({{ x }} AS STRING){% endmacro %}
{% macro text_to_id(x) %}CAST(CAST({{ x }} AS DECIMAL(38, 0)) AS BIGINT){% endmacro %}
{% macro day_number(date) %}UNIX_DATE({{ date }}){% endmacro %}
{% macro shared() %}{% endmacro %}
{% macro one_a_person(source) %}{{ source }}{% endmacro %}
{% macro real(x) %}CAST({{ x }} AS DOUBLE){% endmacro %}
{% macro year(day) %}YEAR(DATE_FROM_UNIX_DATE(CAST({{ day }} AS INT))){% endmacro %}
{% macro literal(text) %}'{{ text | replace("\\", "\\\\") | replace("'", "\\'") }}'{% endmacro %}
{% macro spaced(source) -%}
SELECT series, person_id, EXPLODE(AGGREGATE(
    days, SLICE(days, 1, 1), (kept, d) -> CASE WHEN d - ELEMENT_AT(kept, -1) >= gap THEN CONCAT(kept, ARRAY(d)) ELSE kept END
  )) AS on_day
  FROM (SELECT series, person_id, gap, SORT_ARRAY(COLLECT_LIST(on_day)) AS days FROM ({{ source }}) r GROUP BY series, person_id, gap) r
{%- endmacro %}
