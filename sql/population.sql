{# Eligible time, narrowed step by step to the protocol's population. A period may be cut into several. #}
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
{% set forever = 10000000 %}

{% for restriction, cohort in restrictions %}
population_{{ loop.index }} AS {{ dialect.shared() }}(
  SELECT * FROM (
    SELECT e.person_id, e.sex, e.birth_year, e.birth_month, e.birth_day, e.birthday, e.died, e.before_birth,
{% if restriction.kind == "sex" %}
      e.first_day, e.last_day FROM population_{{ loop.index0 }} e WHERE e.sex = {{ sex }}
{% elif restriction.kind == "age" %}
  {% set youngest, oldest = ages %}
      GREATEST(e.first_day, {{ "COALESCE(%s, e.first_day)" % m.birthday_in("young", "e.birthday") if youngest else "e.first_day" }}) AS first_day,
      LEAST(e.last_day, COALESCE({{ m.birthday_in("aged", "e.birthday") }} - 1, e.last_day)) AS last_day
    FROM population_{{ loop.index0 }} e
    LEFT JOIN years young ON young.year_number = e.birth_year + {{ youngest }}
    LEFT JOIN years aged ON aged.year_number = e.birth_year + {{ oldest + 1 }}
    WHERE e.birth_year + {{ oldest + 1 }} >= {{ years[0][0] }}{{ " AND e.birth_year + %d <= %d" % (youngest, years[-1][0]) if youngest }}
{% elif restriction.kind == "censor" %}
      e.first_day, LEAST(e.last_day, COALESCE(c.on_day, e.last_day)) AS last_day
    FROM population_{{ loop.index0 }} e
    LEFT JOIN (
      SELECT person_id, MIN(on_day) AS on_day FROM (
{{ d.records({0: cohort}) }}
      ) records GROUP BY person_id
    ) c ON c.person_id = e.person_id
{% else %}
      GREATEST(e.first_day, COALESCE(c.first_day, e.first_day)) AS first_day, LEAST(e.last_day, COALESCE(c.last_day, e.last_day)) AS last_day
    FROM population_{{ loop.index0 }} e
  {% if restriction.kind == "within" %}
    JOIN ({{ d.stays(cohort, restriction.cohort.days) }}) c ON c.person_id = e.person_id
  {% else %}
    LEFT JOIN (
      -- The time before a person's first stay, and that after each.
      SELECT person_id, CASE WHEN k.side = 0 THEN -{{ forever }} ELSE s.last_day + 1 END AS first_day,
        CASE WHEN k.side = 0 THEN s.first_day ELSE COALESCE(s.next_day, {{ forever }}) END - 1 AS last_day
      FROM (
        SELECT s.*, LEAD(first_day) OVER (PARTITION BY person_id ORDER BY first_day) AS next_day,
          ROW_NUMBER() OVER (PARTITION BY person_id ORDER BY first_day) AS place
        FROM ({{ d.stays(cohort, restriction.cohort.days) }}) s
      ) s
      CROSS JOIN ({{ m.numbers("side", [(0,), (1,)]) }}) k WHERE k.side = 1 OR s.place = 1
    ) c ON c.person_id = e.person_id
  {% endif %}
{% endif %}
  ) cut WHERE first_day <= last_day AND last_day >= {{ earliest_day }}
),
{% endfor %}
{% if restrictions %}
eligible AS (SELECT * FROM population_{{ restrictions | length }}),
{% endif %}
