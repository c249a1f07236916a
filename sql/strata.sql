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
    -- A location that is listed twice keeps one state, or it could give two states one number.
    SELECT location_id, MIN(location_id) OVER (PARTITION BY state) AS state_number
    FROM (
      SELECT location_id, MIN(UPPER(TRIM(state))) AS state
      FROM {{ cdm.table("location", "location_id state") }} l WHERE location_id <> 0 AND state IS NOT NULL GROUP BY location_id
    ) l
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
    {%- for factor in lags | map(attribute="factor") %}, SUM(change_{{ factor }}) OVER (PARTITION BY person_id ORDER BY on_day) AS member_{{ factor }}{% endfor %}

    FROM (
      SELECT person_id, on_day{% for factor in lags | map(attribute="factor") %}, SUM(CASE WHEN factor = {{ factor }} THEN step ELSE 0 END) AS change_{{ factor }}{% endfor %}

      FROM (
        SELECT person_id, -{{ forever }} AS on_day, -1 AS factor, 0 AS step FROM eligible
        UNION ALL
    {% set changes %}
          SELECT s.person_id, CASE WHEN k.step = 1 THEN s.first_day ELSE s.last_day + 1 END AS on_day, k.step,
            f.factor, f.held_days, f.lag_days, f.anchor
          FROM stratum_stays s
          JOIN ({{ m.numbers("factor, cohort, held_days, lag_days, anchor", lags) }}) f ON f.cohort = s.cohort
          CROSS JOIN ({{ m.numbers("step", [(1,), (-1,)]) }}) k
    {% endset %}
    {% if strata.held_after_doses %}
        -- A change counts from the next dose; or else after its lag, once the days that an earlier dose holds are over.
        SELECT c.person_id,
          LEAST(COALESCE(MIN(CASE WHEN d.on_day > c.on_day THEN d.on_day END), {{ 2 * forever }}),
                GREATEST(c.on_day + c.lag_days, COALESCE(MAX(CASE WHEN d.on_day <= c.on_day THEN d.on_day END) + c.held_days, c.on_day))),
          c.factor, c.step
        FROM (
{{ changes }}
        ) c
        LEFT JOIN (
          SELECT -1 AS anchor, person_id, on_day FROM doses WHERE counted = 1 AND exposure < {{ strata.exposures }}
      {% if others %}
          UNION ALL SELECT vaccine, person_id, on_day FROM other_doses WHERE on_day < {{ first_day }}
      {% endif %}
        ) d ON d.person_id = c.person_id AND d.anchor IN (-1, c.anchor)
        GROUP BY c.person_id, c.on_day, c.step, c.factor, c.held_days, c.lag_days
    {% else %}
        SELECT person_id, on_day + lag_days, factor, step FROM (
{{ changes }}
        ) c
    {% endif %}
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
