{# PostgreSQL 12 or later. #}
{% macro quote(name) %}"{{ name | replace('"', '""') }}"{% endmacro %}
{% macro text(x) %}CAST({{ x }} AS TEXT){% endmacro %}
{% macro text_to_id(x) %}CAST(CAST({{ x }} AS NUMERIC) AS BIGINT){% endmacro %}
{% macro day_number(date) %}({{ date }} - DATE '1970-01-01'){% endmacro %}
{% macro shared() %}MATERIALIZED {% endmacro %}
