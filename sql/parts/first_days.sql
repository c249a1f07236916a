-- People by the day of their first event in eligible time in the study period; for outcome -1, by their first such day.
-- Only counts are returned. They let each look judge how rare an outcome is from its own data.
SELECT outcome, on_day, COUNT(*) AS people
FROM (
  SELECT -1 AS outcome, GREATEST(MIN(first_day), {{ first_day }}) AS on_day
  FROM eligible WHERE last_day >= {{ first_day }} GROUP BY person_id
  UNION ALL
  SELECT k.outcome, MIN(k.on_day)
  FROM outcome_records k
  JOIN eligible e ON e.person_id = k.person_id AND k.on_day BETWEEN e.first_day AND e.last_day
  WHERE k.is_event = 1 AND k.on_day >= {{ first_day }}
  GROUP BY k.outcome, k.person_id
) firsts
GROUP BY outcome, on_day
