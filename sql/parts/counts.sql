-- Attrition: the people and records that each cohort keeps at each step. Only counts are returned.
{% import "macros.sql" as m with context %}
WITH
steps AS (
  SELECT 0 AS step UNION ALL SELECT 1 UNION ALL SELECT 2
),
placed AS (
  SELECT k.outcome, k.person_id,
    CASE WHEN k.is_event = 0 OR k.on_day < {{ first_day }} THEN 0 WHEN e.person_id IS NULL THEN 1 ELSE 2 END AS last_step
  FROM outcome_records k
  LEFT JOIN eligible e ON e.person_id = k.person_id AND k.on_day BETWEEN e.first_day AND e.last_day
),
-- Role 0 is the population, 1 an exposure, 2 an outcome, and 4 a co-exposure or an anchor.
by_person AS (
  SELECT 0 AS role, 0 AS cohort, CASE WHEN p.person_id IS NULL THEN 0 WHEN o.in_order > 0 THEN 2 ELSE 1 END AS last_step,
    o.records AS records_0, o.records AS records_1, o.in_order AS records_2
  FROM (
    SELECT person_id, COUNT(*) AS records, COUNT(CASE WHEN last_day >= first_day THEN 1 END) AS in_order
    FROM ({{ m.periods() }}) o GROUP BY person_id
  ) o
  LEFT JOIN ({{ m.people() }}) p ON p.person_id = o.person_id
  UNION ALL
  SELECT role, cohort, MAX(last_step) AS last_step, COUNT(*) AS records_0,
    COUNT(CASE WHEN last_step >= 1 THEN 1 END) AS records_1, COUNT(CASE WHEN last_step >= 2 THEN 1 END) AS records_2
  FROM (
    SELECT 1 AS role, exposure AS cohort, person_id, selected + counted AS last_step FROM doses WHERE own = 1
    UNION ALL SELECT 2, outcome, person_id, last_step FROM placed
{% if others %}
    UNION ALL
    SELECT 4, d.vaccine, d.person_id, CASE WHEN p.vaccine IS NULL THEN 0 WHEN e.person_id IS NULL THEN 1 ELSE 2 END
    FROM other_doses d
    LEFT JOIN ({{ m.numbers("vaccine, first_day, last_day", other_periods) }}) p ON p.vaccine = d.vaccine AND d.on_day BETWEEN p.first_day AND p.last_day
    LEFT JOIN eligible e ON e.person_id = d.person_id AND d.on_day BETWEEN e.first_day AND e.last_day
{% endif %}
  ) by_record
  GROUP BY role, cohort, person_id
)
SELECT role, cohort, step, SUM(people) AS people,
  SUM(CASE step WHEN 0 THEN records_0 WHEN 1 THEN records_1 ELSE records_2 END) AS records
FROM (
  SELECT role, cohort, last_step, COUNT(*) AS people,
    SUM(records_0) AS records_0, SUM(records_1) AS records_1, SUM(records_2) AS records_2
  FROM by_person GROUP BY role, cohort, last_step
) totals
JOIN steps ON step <= last_step
GROUP BY role, cohort, step
UNION ALL
-- Role 3 is the counted first doses, and those of them with an earlier record.
SELECT 3, exposure, step, COUNT(*), COUNT(*) FROM doses JOIN steps ON step <= CASE WHEN previous < {{ first_day }} THEN 1 ELSE 0 END
WHERE counted = 1 AND dose_number = 1 GROUP BY exposure, step
{% for number in range(restrictions | length + 1) %}
UNION ALL
SELECT 0, 0, {{ 3 + number }}, COUNT(DISTINCT person_id), COUNT(*) FROM {{ "eligible" if loop.last else "population_%d" % number }} WHERE last_day >= {{ first_day }}
{% endfor %}
