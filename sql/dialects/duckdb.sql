{# DuckDB. A dialect is these macros; see docs/architecture.md. #}
{% macro quote(name) %}"{{ name | replace('"', '""') }}"{% endmacro %}
{% macro text(x) %}CAST({{ x }} AS VARCHAR){% endmacro %}
{% macro text_to_id(x) %}CAST({{ x }} AS BIGINT){% endmacro %}
{% macro day_number(date) %}CAST({{ date }} - DATE '1970-01-01' AS INT){% endmacro %}
{% macro shared() %}MATERIALIZED {% endmacro %}
{% macro real(x) %}CAST({{ x }} AS DOUBLE){% endmacro %}
{% macro year(day) %}YEAR(DATE '1970-01-01' + CAST({{ day }} AS INT)){% endmacro %}
{% macro literal(text) %}'{{ text | replace("'", "''") }}'{% endmacro %}
