-- The people with eligible time in the study period, by their value of each trait; and then by whether any of that
-- time is in each cohort. Only counts are returned.
{% set union = joiner("UNION ALL\n") %}
{% for trait in strata.traits %}
{{ union() }}SELECT {{ loop.index0 }} AS subject, p.trait_{{ trait }} AS item, COUNT(DISTINCT e.person_id) AS people
FROM eligible e JOIN traits p ON p.person_id = e.person_id WHERE e.last_day >= {{ first_day }} GROUP BY p.trait_{{ trait }}
{% endfor %}
{% if strata.cohorts %}
{{ union() }}SELECT {{ strata.traits | length }} + s.cohort AS subject, 1 AS item, COUNT(DISTINCT e.person_id) AS people
FROM eligible e JOIN stratum_stays s ON s.person_id = e.person_id AND s.first_day <= e.last_day AND s.last_day >= GREATEST(e.first_day, {{ first_day }})
WHERE e.last_day >= {{ first_day }} GROUP BY s.cohort
{% endif %}
