{# Eligible time and doses: the start of every extraction query. #}
{% import "macros.sql" as m with context %}
people AS (
  -- Sex is 1 for female, 2 for male and 0 for unknown. `birthday` is the day of the year on which age goes up.
  SELECT person_id, MIN(year_of_birth) AS birth_year, MIN(month_of_birth) AS birth_month, MIN(day_of_birth) AS birth_day,
{% if by_birth_date %}
    MIN(CASE month_of_birth{% for start in (0, 31, 60, 91, 121, 152, 182, 213, 244, 274, 305, 335) %} WHEN {{ loop.index }} THEN {{ start }}{% endfor %} ELSE 182 END
        + CASE WHEN month_of_birth IS NULL OR month_of_birth NOT BETWEEN 1 AND 12 THEN 0
               WHEN day_of_birth BETWEEN 1 AND 31 THEN CAST(day_of_birth AS INT) - 1 ELSE 14 END) AS birthday,
{% else %}
    0 AS birthday,
{% endif %}
    MIN(CASE gender_concept_id WHEN 8532 THEN 1 WHEN 8507 THEN 2 ELSE 0 END) AS sex
  FROM {{ cdm.table("person", "person_id gender_concept_id year_of_birth month_of_birth? day_of_birth?") }} p
  WHERE year_of_birth IS NOT NULL AND person_id IS NOT NULL
  GROUP BY person_id
),
periods AS (
  SELECT person_id, observation_period_start_date AS first_day, observation_period_end_date AS last_day
  FROM {{ cdm.table("observation_period", "person_id observation_period_start_date observation_period_end_date") }} o
),
merged_periods AS (
  -- Overlapping or adjacent periods are one.
  {{ m.merged("SELECT * FROM periods WHERE last_day >= first_day AND first_day <= " ~ last_day, 1) }}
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
    JOIN people p ON p.person_id = o.person_id
    LEFT JOIN (
      SELECT person_id, MIN(death_date) AS died
      FROM {{ cdm.table("death", "person_id death_date", optional=true) }} d GROUP BY person_id
    ) d ON d.person_id = o.person_id
  ) trimmed
  WHERE first_day <= last_day AND last_day >= {{ earliest_day }}
),
{% include "population.sql" %}
{% include "doses.sql" %}
