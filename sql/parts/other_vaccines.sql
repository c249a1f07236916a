-- The counted doses that have another vaccine from their own day to the end of the risk window, or so shortly
-- before that its own window would overlap. Only counts are returned.
{# `vaccines` is a cdm.other_vaccines.VaccineQuestions. A `cohort` is numbered as in `dose_records`. #}
{% import "macros.sql" as m with context %}
{% set kinds = vaccines.kinds %}
WITH
cohort_concepts AS {{ dialect.shared() }}(
  SELECT DISTINCT k.cohort, k.own, k.kind, s.concept_id
  FROM ({{ m.numbers("cohort, own, kind, concept_set", vaccines.concept_sets(plan) or [(-1, 0, 0, -1)]) }}) k
  JOIN concept_sets s ON s.concept_set = k.concept_set
),
same_vaccine AS {{ dialect.shared() }}(
  -- What may be a record of the cohort itself, or of its series, and so is no other vaccine.
  SELECT cohort, kind, concept_id AS item FROM cohort_concepts
  UNION
  SELECT x.cohort, {{ kinds.COHORT | int }}, y.cohort
  FROM cohort_concepts x JOIN cohort_concepts y ON y.kind = x.kind AND y.concept_id = x.concept_id AND y.own = 1
  UNION
  SELECT cohort, {{ kinds.COHORT | int }}, other FROM ({{ m.numbers("cohort, other", vaccines.same_records) }}) k
),
vaccinations AS {{ dialect.shared() }}(
  SELECT person_id, on_day, {{ kinds.COHORT | int }} AS kind, CAST(cohort AS BIGINT) AS item, CAST(-1 AS BIGINT) AS source_item FROM (
    SELECT exposure AS cohort, person_id, on_day FROM doses WHERE own = 1
{% if others %}
    UNION ALL SELECT vaccine + {{ exposures | length - others }}, person_id, on_day FROM other_doses WHERE on_day >= {{ first_day }}
{% endif %}
  ) named WHERE cohort IN ({{ vaccines.cohorts | join(", ") }})
{% if vaccines.in_vocabulary %}
  {% set every = plan.number(vaccines.in_vocabulary) %}
  UNION ALL
  SELECT r.person_id, r.start_day, {{ kinds.CONCEPT | int }}, r.concept_id, {{ "r.source_concept_id" if vaccines.by_source else -1 }}
  FROM {{ vaccines.scan(plan, every, last_day) }} r
  WHERE r.concept_set = {{ every }} AND r.start_day BETWEEN {{ first_day }} AND {{ last_day }} AND COALESCE(r.stated_supply, 0) >= 0
{% endif %}
),
modelled_vaccines AS {{ dialect.shared() }}(
  SELECT DISTINCT kind, item FROM same_vaccine WHERE cohort IN ({{ (vaccines.modelled or [-1]) | join(", ") }})
),
near_doses AS {{ dialect.shared() }}(
  SELECT d.exposure, d.person_id, d.on_day, v.kind, v.item, CASE WHEN v.on_day = d.on_day THEN 1 ELSE 0 END AS same_day,
    CASE WHEN v.on_day < d.on_day THEN 1 ELSE 0 END AS earlier,
    CASE WHEN fitted.item IS NULL AND fitted_source.item IS NULL THEN 0 ELSE 1 END AS modelled
  FROM doses d
  JOIN vaccinations v ON v.person_id = d.person_id
    AND v.on_day BETWEEN d.on_day - {{ vaccines.days_before }} AND GREATEST(d.on_day{% for days, from_end in vaccines.window_ends %}, d.{{ "era_end" if from_end else "on_day" }} + {{ days }}{% endfor %})
  LEFT JOIN same_vaccine own ON own.cohort = d.exposure AND own.kind = v.kind AND own.item = v.item
  LEFT JOIN same_vaccine own_source
    ON own_source.cohort = d.exposure AND own_source.kind = {{ kinds.SOURCE_CONCEPT | int }} AND own_source.item = v.source_item
  LEFT JOIN modelled_vaccines fitted ON fitted.kind = v.kind AND fitted.item = v.item
  LEFT JOIN modelled_vaccines fitted_source ON fitted_source.kind = {{ kinds.SOURCE_CONCEPT | int }} AND fitted_source.item = v.source_item
  WHERE d.counted = 1 AND d.exposure < {{ vaccines.exposures }} AND own.cohort IS NULL AND own_source.cohort IS NULL
{% if vaccines.without_concepts %}
    -- Where an exposure's concepts are not known, a record on the day of one of its own may be that very dose.
    AND NOT (d.exposure IN ({{ vaccines.without_concepts | join(", ") }}) AND v.kind = {{ kinds.CONCEPT | int }}
             AND (v.on_day BETWEEN d.on_day AND d.last_record OR v.on_day < d.on_day AND d.dose_number > 1 OR v.on_day = COALESCE(d.next_dose, d.on_day)))
{% endif %}
)
SELECT exposure AS subject, kind, item, COUNT(*) AS records, SUM(same_day) AS same_day FROM (
{% for kind, item, condition in (
  ("kind", "item", "earlier = 0"),
  (kinds.ANY | int, 0, "earlier = 0"),
  (kinds.BEFORE | int, 0, "earlier = 1"),
  (kinds.UNMODELLED | int, 0, "modelled = 0"),
) %}
  {{ "UNION ALL " if not loop.first }}SELECT exposure, {{ kind }} AS kind, {{ item }} AS item, MAX(same_day) AS same_day
  FROM near_doses n WHERE {{ condition }} GROUP BY exposure, person_id, on_day{{ ", n.kind, n.item" if loop.first }}
{% endfor %}
) by_dose GROUP BY exposure, kind, item
UNION ALL
SELECT cohort, {{ kinds.SHARES_CONCEPTS | int }}, item, 1, 0 FROM same_vaccine WHERE kind = {{ kinds.COHORT | int }}
UNION ALL
SELECT 0, {{ kinds.IN_VOCABULARY | int }}, 0, COUNT(*), 0 FROM vaccinations WHERE kind = {{ kinds.CONCEPT | int }}
