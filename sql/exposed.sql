{# Eligible time and doses: the start of every extraction query. #}
{% import "macros.sql" as m with context %}
merged_periods AS (
  -- Overlapping or adjacent periods are one.
  {{ m.merged("SELECT * FROM (" ~ m.periods() ~ ") o WHERE last_day >= first_day AND first_day <= " ~ last_day, 1) }}
),
years AS (
  {{ m.numbers("year_number, first_day, last_day, leap, next_leap", years) }}
),
{% set exact = "p.birth_month BETWEEN 1 AND 12 AND p.birth_day BETWEEN 1 AND 31" %}
{% set earliest = "(%s + CASE WHEN %s THEN CAST(p.birth_day AS INT) - 1 ELSE 0 END)" % (m.month_start("p.birth_month", 0), exact) %}
{# The earliest day on which the person can have been born; NULL if that is before every year that is analysed. #}
{% set born = "CASE WHEN y.year_number IS NOT NULL THEN %s END" % m.birthday_in("y", earliest) %}
{{ "population_0" if restrictions else "eligible" }} AS {{ dialect.shared() }}(
  -- From the end of the washout, or birth, to the end of observation, death, the source's release or the last cutoff.
  -- `before_birth` is 1 if observation starts before birth, and 2 if the date of that birth is also incomplete.
  SELECT * FROM (
    SELECT o.person_id, p.sex, p.birth_year, p.birth_month, p.birth_day, p.birthday, d.died,
      CASE WHEN o.first_day < {{ born }} THEN CASE WHEN {{ exact }} THEN 1 ELSE 2 END ELSE 0 END AS before_birth,
      GREATEST(o.first_day + {{ washout_days }}, COALESCE({{ born }}, o.first_day)) AS first_day,
      LEAST(o.last_day, COALESCE(d.died, o.last_day), {{ last_observed }}) AS last_day
    FROM merged_periods o
    JOIN ({{ dialect.one_a_person(m.people()) }}) p ON p.person_id = o.person_id
    LEFT JOIN years y ON y.year_number = p.birth_year
    LEFT JOIN (
      SELECT person_id, MIN(death_date) AS died
      FROM {{ cdm.table("death", "person_id death_date", optional=true) }} d GROUP BY person_id
    ) d ON d.person_id = o.person_id
  ) trimmed
  WHERE first_day <= last_day AND last_day >= {{ earliest_day }} AND birth_year <= {{ years[-1][0] }}
),
{% include "population.sql" %}
{% include "doses.sql" %}
