{# What people are stratified by. `strata` is a cdm.strata.StrataQuestions. Every value is a whole number, 0 if unknown. #}
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
{% set forever = 10000000 %}
{% if strata.traits %}
,
traits AS {{ dialect.shared() }}(
  SELECT p.person_id
  {%- for trait, column in strata.traits.items() %}, COALESCE(MIN(NULLIF({{ "l.state_number" if trait == "state" else "p." ~ column }}, 0)), 0) AS trait_{{ trait }}{% endfor %}

  FROM {{ cdm.table("person", "person_id " ~ strata.traits.values() | join(" ")) }} p
  {% if "state" in strata.traits %}
  LEFT JOIN (
    -- A state goes by the lowest id of its locations, which is the same in every slice of people.
    SELECT location_id, MIN(location_id) OVER (PARTITION BY UPPER(TRIM(state))) AS state_number
    FROM {{ cdm.table("location", "location_id state") }} l WHERE location_id <> 0 AND state IS NOT NULL
  ) l ON l.location_id = p.location_id
  {% endif %}
  GROUP BY p.person_id
)
{% endif %}
{% if strata.cohorts %}
,
stratum_stays AS {{ dialect.shared() }}(
  {% for cohort, days in strata.cohorts %}
  {{ "UNION ALL " if not loop.first }}SELECT {{ loop.index0 }} AS cohort, s.* FROM ({{ d.stays(cohort, days) }}) s
  {% endfor %}
)
{% endif %}
{% if strata.factors %}
  {% set lags = strata.lags %}
,
stratified AS {{ dialect.shared() }}(
  -- All of each person's time, cut wherever their stratum changes.
  SELECT t.person_id, t.first_day, t.last_day
  {%- for factor in strata.factors %}, CAST({{ "t.member_%d" % loop.index0 if factor.is_cohort else "p.trait_" ~ factor.name }} AS BIGINT) AS {{ strata.columns[loop.index0] }}{% endfor %}

  FROM (
  {% if lags %}
    SELECT person_id, on_day AS first_day, COALESCE(LEAD(on_day) OVER (PARTITION BY person_id ORDER BY on_day) - 1, {{ forever }}) AS last_day
    {%- for factor, _, _ in lags %}, SUM(change_{{ factor }}) OVER (PARTITION BY person_id ORDER BY on_day) AS member_{{ factor }}{% endfor %}

    FROM (
      SELECT person_id, on_day{% for factor, _, _ in lags %}, SUM(CASE WHEN factor = {{ factor }} THEN step ELSE 0 END) AS change_{{ factor }}{% endfor %}

      FROM (
        SELECT person_id, -{{ forever }} AS on_day, -1 AS factor, 0 AS step FROM eligible
        UNION ALL
        SELECT s.person_id, CASE WHEN k.step = 1 THEN s.first_day ELSE s.last_day + 1 END + f.lag_days, f.factor, k.step
        FROM stratum_stays s
        JOIN ({{ m.numbers("factor, cohort, lag_days", lags) }}) f ON f.cohort = s.cohort
        CROSS JOIN ({{ m.numbers("step", [(1,), (-1,)]) }}) k
      ) changes GROUP BY person_id, on_day
    ) changes
  {% else %}
    SELECT person_id, -{{ forever }} AS first_day, {{ forever }} AS last_day FROM traits
  {% endif %}
  ) t
  {% if strata.traits %}
  JOIN traits p ON p.person_id = t.person_id
  {% endif %}
)
{% endif %}
