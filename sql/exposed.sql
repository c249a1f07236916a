{# Eligible time and doses: the start of every extraction query. #}
{% import "macros.sql" as m with context %}
merged_periods AS (
  -- Overlapping or adjacent periods are one.
  {{ m.merged("SELECT * FROM (" ~ m.periods() ~ ") o WHERE last_day >= first_day AND first_day <= " ~ last_day, 1) }}
),
years AS (
  {{ m.numbers("year_number, first_day, last_day, leap, next_leap", years) }}
),
{{ "population_0" if restrictions else "eligible" }} AS {{ dialect.shared() }}(
  -- From the end of the washout to the end of observation, death, the source's release or the last cutoff.
  SELECT * FROM (
    SELECT o.person_id, p.sex, p.birth_year, p.birth_month, p.birth_day, p.birthday, d.died,
      o.first_day + {{ washout_days }} AS first_day,
      LEAST(o.last_day, COALESCE(d.died, o.last_day), {{ last_observed }}) AS last_day
    FROM merged_periods o
    JOIN ({{ m.people() }}) p ON p.person_id = o.person_id
    LEFT JOIN (
      SELECT person_id, MIN(death_date) AS died
      FROM {{ cdm.table("death", "person_id death_date", optional=true) }} d GROUP BY person_id
    ) d ON d.person_id = o.person_id
  ) trimmed
  WHERE first_day <= last_day AND last_day >= {{ earliest_day }}
),
{% include "population.sql" %}
{% include "doses.sql" %}
