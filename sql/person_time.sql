-- Person-time and events by span, outcome, sex and age. Only aggregates are returned.
-- Outcome -1 is all time in the span. An outcome's rows are the time in it when people were not at risk.
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
{% import "sources.sql" as sources with context %}
{% call sources.ahead() %}
{% include "cohorts.sql" %}
,
{% if visit_spans %}
anchors AS (
  -- One random outpatient visit a person, among their eligible visit dates in the history.
  SELECT v.person_id,
    {{ history[0] }} + MIN({{ m.draw("v.person_id", "v.first_day", 1) }} * 1048576 + (v.first_day - {{ history[0] }})) % 1048576 AS on_day
  FROM ({{ d.visit_days(outpatient) }}) v
  JOIN eligible e ON e.person_id = v.person_id AND v.first_day BETWEEN e.first_day AND e.last_day
  WHERE v.first_day BETWEEN {{ history[0] }} AND {{ history[1] }}
  GROUP BY v.person_id
),
{% endif %}
spans AS {{ dialect.shared() }}(
  SELECT * FROM (
    -- A dose's window stops where the next one's starts, so no day counts twice; a later window stops at the next dose.
    SELECT w.span, 1 AS daily, d.person_id, d.sex, d.birth_year, d.on_day + w.from_day AS first_day,
      LEAST(d.on_day + w.to_day, d.last_day,
            COALESCE(CASE WHEN w.later = 1 THEN d.next_dose ELSE d.next_counted + w.from_day END - 1, d.last_day)) AS last_day
    FROM (
      SELECT exposure, person_id, sex, birth_year, on_day, last_day, dose_number, next_dose,
        LEAD(on_day) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS next_counted
      FROM doses WHERE counted = 1
    ) d
    JOIN ({{ m.numbers("span, exposure, from_day, to_day, later, dose_number", dose_spans) }}) w
      ON w.exposure = d.exposure AND w.dose_number IN (0, d.dose_number)
{% if period_spans %}
    UNION ALL
    SELECT w.span, w.daily, e.person_id, e.sex, e.birth_year, GREATEST(e.first_day, w.from_day), LEAST(e.last_day, w.to_day)
    FROM eligible e CROSS JOIN ({{ m.numbers("span, daily, from_day, to_day", period_spans) }}) w
{% endif %}
{% if visit_spans %}
    UNION ALL
    SELECT w.span, 0, e.person_id, e.sex, e.birth_year, a.on_day + w.from_day, LEAST(a.on_day + w.to_day, e.last_day, {{ history[1] }})
    FROM anchors a
    JOIN eligible e ON e.person_id = a.person_id AND a.on_day BETWEEN e.first_day AND e.last_day
    CROSS JOIN ({{ m.numbers("span, from_day, to_day", visit_spans) }}) w
{% endif %}
  ) unclipped WHERE first_day <= last_day
),
{% if exposed_spans %}
exposed AS {{ dialect.shared() }}(
  -- The days of a background that are risk days of earlier doses. Again a window stops where the next one starts.
  SELECT w.span, 0 AS daily, s.person_id, s.sex, s.birth_year, GREATEST(s.first_day, w.first_day) AS first_day,
    LEAST(s.last_day, w.last_day) AS last_day
  FROM (
    SELECT w.span, w.background, d.person_id, d.on_day + w.from_day AS first_day,
      LEAST(d.on_day + w.to_day, COALESCE(d.next_dose + w.from_day - 1, d.on_day + w.to_day)) AS last_day
    FROM (
      SELECT exposure, person_id, on_day, LEAD(on_day) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS next_dose
      FROM earlier_doses
    ) d
    JOIN ({{ m.numbers("span, exposure, from_day, to_day, background", exposed_spans) }}) w ON w.exposure = d.exposure
  ) w
  JOIN spans s ON s.person_id = w.person_id AND s.span = w.background
    AND s.first_day <= w.last_day AND s.last_day >= w.first_day
),
{% endif %}
intervals AS (
{% for spans in ["spans", "exposed"][:2 if exposed_spans else 1] %}
{{ "  UNION ALL\n" if not loop.first }}  SELECT span, daily, -1 AS outcome, sex, birth_year, first_day, last_day, 0 AS is_event FROM {{ spans }}
  UNION ALL
  -- Where is_event is 1, the event was on the day before first_day.
  SELECT s.span, s.daily, k.outcome, s.sex, s.birth_year, GREATEST(s.first_day, k.on_day + 1), LEAST(s.last_day, k.blocked_to),
    CASE WHEN k.on_day >= s.first_day THEN k.is_event ELSE 0 END
  FROM {{ spans }} s
  JOIN outcome_records k ON k.person_id = s.person_id AND k.on_day <= s.last_day AND k.blocked_to >= s.first_day
{% endfor %}
)
SELECT span, outcome, sex, age, first_day * daily AS first_day, last_day * daily AS last_day,
  COUNT(*) AS intervals, SUM(last_day - first_day + 1) AS days, SUM(is_event) AS events
FROM (
  -- Age on a day is that day's year less the year of birth, so intervals are cut at each new year.
  SELECT p.span, p.daily, p.outcome, p.sex, {{ m.age_group("y.year_number - p.birth_year", age_cuts) }} AS age,
    GREATEST(p.first_day, y.first_day) AS first_day, LEAST(p.last_day, y.last_day) AS last_day,
    CASE WHEN p.first_day > y.first_day THEN p.is_event ELSE 0 END AS is_event
  FROM intervals p
  JOIN ({{ m.numbers("year_number, first_day, last_day", years) }}) y
    ON p.first_day - p.is_event <= y.last_day AND p.last_day >= y.first_day
) yearly
GROUP BY span, outcome, sex, age, first_day * daily, last_day * daily
{% endcall %}
