{# Eligible time, doses and events. #}
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
{% include "exposed.sql" %}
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
