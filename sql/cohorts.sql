{# Eligible time, doses and events: the start of every extraction query. #}
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
people AS (
  -- Sex is 1 for female, 2 for male and 0 for unknown.
  SELECT person_id, MIN(year_of_birth) AS birth_year, MIN(month_of_birth) AS birth_month, MIN(day_of_birth) AS birth_day,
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
eligible AS {{ dialect.shared() }}(
  -- From the end of the washout to the end of observation, death or the last cutoff.
  SELECT * FROM (
    SELECT o.person_id, p.sex, p.birth_year, p.birth_month, p.birth_day, d.died,
      o.first_day + {{ washout_days }} AS first_day,
      LEAST(o.last_day, COALESCE(d.died, o.last_day), {{ last_day }}) AS last_day
    FROM merged_periods o
    JOIN people p ON p.person_id = o.person_id
    LEFT JOIN (
      SELECT person_id, MIN(death_date) AS died
      FROM {{ cdm.table("death", "person_id death_date", optional=true) }} d GROUP BY person_id
    ) d ON d.person_id = o.person_id
  ) trimmed
  WHERE first_day <= last_day AND last_day >= {{ earliest_day }}
),
dose_dates AS {{ dialect.shared() }}(
  -- A record soon after another belongs to the same dose. Dates reach back to the first that can matter.
  SELECT r.exposure, r.person_id, r.on_day, x.lowest, x.highest
  FROM (
    SELECT exposure, person_id, on_day, LAG(on_day) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS previous
    FROM (
      SELECT DISTINCT cohort AS exposure, person_id, on_day FROM (
{{ d.records(exposures) }}
      ) records WHERE on_day >= {{ earliest_day - reach - longest_gap }}
    ) dates
  ) r
  JOIN ({{ m.numbers("exposure, lowest, highest, min_gap", dose_rules) }}) x ON x.exposure = r.exposure
  WHERE r.previous IS NULL OR r.on_day - r.previous >= x.min_gap
),
earlier_doses AS (
  -- Doses before the study never count, but their risk days are not unexposed time.
  SELECT exposure, person_id, on_day FROM dose_dates WHERE on_day < {{ first_day }}
),
doses AS {{ dialect.shared() }}(
  -- A dose counts if the protocol selects its number and it falls in eligible time, which ends on last_day.
  SELECT d.exposure, d.person_id, d.on_day, d.dose_number, d.next_dose, e.last_day, e.sex, e.birth_year,
    CASE WHEN d.dose_number BETWEEN d.lowest AND d.highest THEN 1 ELSE 0 END AS selected,
    CASE WHEN d.dose_number BETWEEN d.lowest AND d.highest AND e.person_id IS NOT NULL THEN 1 ELSE 0 END AS counted
  FROM (
    SELECT exposure, person_id, on_day, lowest, highest,
      ROW_NUMBER() OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS dose_number,
      LEAD(on_day) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS next_dose
    FROM dose_dates WHERE on_day >= {{ first_day }}
  ) d
  LEFT JOIN eligible e ON e.person_id = d.person_id AND d.on_day BETWEEN e.first_day AND e.last_day
),
outcome_records AS {{ dialect.shared() }}(
  -- Outcome records. After each, the person is not at risk up to and including blocked_to.
{% if first_outcomes %}
  SELECT cohort AS outcome, person_id, MIN(on_day) AS on_day, 1 AS is_event, {{ last_day }} AS blocked_to FROM (
{{ d.records(first_outcomes) }}
  ) records GROUP BY cohort, person_id
{% endif %}
{% if episode_outcomes %}
{{ "  UNION ALL\n" if first_outcomes }}  SELECT r.cohort AS outcome, r.person_id, r.on_day,
    CASE WHEN r.on_day - LAG(r.on_day) OVER (PARTITION BY r.cohort, r.person_id ORDER BY r.on_day) <= c.clean_days
         THEN 0 ELSE 1 END AS is_event,
    LEAST(r.on_day + c.clean_days,
          COALESCE(LEAD(r.on_day) OVER (PARTITION BY r.cohort, r.person_id ORDER BY r.on_day), {{ last_day }})) AS blocked_to
  FROM (SELECT DISTINCT cohort, person_id, on_day FROM (
{{ d.records(episode_outcomes) }}
  ) records) r
  JOIN ({{ m.numbers("cohort, clean_days", clean_days) }}) c ON c.cohort = r.cohort
{% endif %}
)
