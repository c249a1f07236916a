-- Cases: people with an event in eligible time in the study period. These rows stay in memory and are never stored.
-- Part 0 is their events, 1 their eligible periods, 2 their doses, 3 the gaps within their eras, 4 their last dose
-- before the study, 5 their doses of co-exposures and 6 their strata.
-- A dose from before the study has the number 0.
{% set no_strata = ", 0" * strata.columns | length %}
WITH
events AS {{ dialect.shared() }}(
  SELECT k.outcome, k.person_id, k.on_day
  FROM outcome_records k
  JOIN eligible e ON e.person_id = k.person_id AND k.on_day BETWEEN e.first_day AND e.last_day
  WHERE k.is_event = 1 AND k.on_day >= {{ first_day }}
{% if not unexposed_cases %}
    AND (k.outcome < {{ of_interest }} OR k.person_id IN (SELECT person_id FROM doses WHERE counted = 1))
{% endif %}
),
cases AS (SELECT DISTINCT person_id FROM events)
SELECT 0 AS part, person_id, outcome AS cohort, on_day AS first_day, 0 AS last_day, 0 AS dose_number, 0 AS counted,
  0 AS sex, 0 AS birth_year, 0 AS birth_month, 0 AS birth_day, 0 AS died, 0 AS era_end
  {%- for column in strata.columns %}, 0 AS {{ column }}{% endfor %}

FROM events
UNION ALL
SELECT 1, e.person_id, 0, GREATEST(e.first_day, {{ first_day }}), e.last_day, 0, 0,
  e.sex, e.birth_year, COALESCE(e.birth_month, 0), COALESCE(e.birth_day, 0),
  CASE WHEN e.died <= {{ last_day }} THEN e.died ELSE {{ last_day + 1 }} END, 0{{ no_strata }}
FROM eligible e JOIN cases c ON c.person_id = e.person_id
WHERE e.last_day >= {{ first_day }}
UNION ALL
SELECT 2, d.person_id, d.exposure, d.on_day, COALESCE(d.last_day, 0), d.dose_number, d.counted, 0, 0, 0, 0, 0, d.era_end{{ no_strata }}
FROM doses d JOIN cases c ON c.person_id = d.person_id
UNION ALL
SELECT 2, d.person_id, d.exposure, d.on_day, 0, 0, 0, 0, 0, 0, 0, 0, d.era_end{{ no_strata }}
FROM earlier_doses d JOIN cases c ON c.person_id = d.person_id
WHERE d.era_end >= {{ first_day - reach }}
{% if uses_ends %}
UNION ALL
SELECT 3, g.person_id, g.exposure, g.covered_to, g.resumed, 0, 0, 0, 0, 0, 0, 0, 0{{ no_strata }}
FROM era_gaps g JOIN cases c ON c.person_id = g.person_id
{% endif %}
{% if concurrent_background %}
UNION ALL
SELECT 4, d.person_id, d.exposure, MAX(d.on_day), 0, 0, d.ever, 0, 0, 0, 0, 0, MAX(d.era_end_before){{ no_strata }}
FROM earlier_doses d JOIN cases c ON c.person_id = d.person_id GROUP BY d.person_id, d.exposure, d.ever
{% endif %}
{% if co_exposures %}
UNION ALL
SELECT 5, d.person_id, d.vaccine, d.on_day, 0, 0, 0, 0, 0, 0, 0, 0, 0{{ no_strata }}
FROM other_doses d JOIN cases c ON c.person_id = d.person_id
WHERE d.vaccine < {{ co_exposures }} AND d.on_day >= {{ first_day - co_exposure_reach }}
{% endif %}
{% if strata.columns %}
UNION ALL
SELECT 6, t.person_id, 0, GREATEST(t.first_day, {{ first_day }}), 0, 0, 0, 0, 0, 0, 0, 0, 0{% for column in strata.columns %}, t.{{ column }}{% endfor %}

FROM stratified t JOIN cases c ON c.person_id = t.person_id
WHERE t.last_day >= {{ first_day }} AND t.first_day <= {{ last_day }}
{% endif %}
