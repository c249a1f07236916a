{# From exposures' records to numbered doses. #}
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
{% set watched = exposures | length - others %}
{% set by_day = "PARTITION BY exposure, person_id ORDER BY on_day" %}
{% set before = by_day ~ " ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING" %}
dose_rules AS (
  {{ m.numbers("exposure, min_gap, from_dose, new_user_days, era_gap, ever, any_number, until_next", dose_rules) }}
),
dose_records AS {{ dialect.shared() if from_dose or rivals.pairs }}(
  -- A day with a record: the exposure's `own`, or only its series'. A series is numbered {{ exposures | length }} above its exposure.
  SELECT cohort % {{ exposures | length }} AS exposure, person_id, on_day, MAX(CASE WHEN cohort < {{ exposures | length }} THEN 1 ELSE 0 END) AS own
{% if has_subsets %}
    -- A subset is numbered {{ 2 * exposures | length }} above. It picks among finished doses, so what it drops still folds, and lengthens an era.
    , MAX(CASE WHEN cohort IN ({% for number, exposure in exposures.items() %}{{ number + 2 * exposures | length if exposure.subset else number }}{{ ", " if not loop.last }}{% endfor %}) THEN 1 ELSE 0 END) AS in_subset
{% endif %}
{% if uses_ends %}
    , MAX(CASE {% for number, exposure in exposures.items() if exposure.max_record_days %}
WHEN cohort = {{ number }} THEN LEAST(end_day, on_day + {{ exposure.max_record_days - 1 }}) {% endfor %}
WHEN cohort < {{ exposures | length }} THEN end_day END) AS end_day
{% endif %}
  FROM (
{{ d.records(exposures_and_series, uses_ends, held=true) }}
  ) records GROUP BY cohort % {{ exposures | length }}, person_id, on_day
),
{% if rivals.pairs %}
  {% set sets = rivals.concept_sets(plan) or [(-1, -1)] %}
sharing AS (
  -- The cohorts that have a concept in common.
  SELECT DISTINCT x.cohort, y.cohort AS other
  FROM ({{ m.numbers("cohort, concept_set", sets) }}) x JOIN concept_sets xs ON xs.concept_set = x.concept_set
  JOIN concept_sets ys ON ys.concept_id = xs.concept_id
  JOIN ({{ m.numbers("cohort, concept_set", sets) }}) y ON y.concept_set = ys.concept_set
),
rival_days AS (
  -- Days with a record of a rival: another exposure within the series, that no record of this one's can be of.
  SELECT DISTINCT p.exposure, r.person_id, r.on_day
  FROM ({{ m.numbers("exposure, rival, same_series", rivals.pairs) }}) p
  LEFT JOIN sharing nested ON nested.cohort = p.exposure AND nested.other = p.rival
  LEFT JOIN sharing in_series ON in_series.cohort = p.exposure + {{ exposures | length }} AND in_series.other = p.rival
  JOIN dose_records r ON r.exposure = p.rival AND r.own = 1
  WHERE nested.cohort IS NULL AND (p.same_series = 1 OR in_series.cohort IS NOT NULL)
),
{% endif %}
ordered_records AS (
  SELECT r.*, LAG(r.on_day) OVER (PARTITION BY r.exposure, r.person_id ORDER BY r.on_day) AS previous,
{% if rivals.pairs %}
    CASE WHEN v.person_id IS NULL THEN 0 ELSE 1 END AS contested
  FROM dose_records r LEFT JOIN rival_days v ON v.exposure = r.exposure AND v.person_id = r.person_id AND v.on_day = r.on_day
{% else %}
    0 AS contested
  FROM dose_records r
{% endif %}
),
folded AS {{ dialect.shared() if rules_of_doses }}(
  -- A record soon after another belongs to the same dose. That is dated by its first record, is the exposure's own
  -- if any of its records is, and lasts until the last of them ends. `previous` is the record before the dose.
  -- A dose that is `switched` from a rival keeps the rival's number but its own date: an event may have led to the switch.
{% if folds %}
  {% set of_dose = "OVER (PARTITION BY exposure, person_id, dose)" %}
  SELECT exposure, person_id, MIN(on_day) AS on_day, MAX(own) AS own,{{ " MAX(end_day) AS end_day," if uses_ends }} switched,
    GREATEST(MAX(contested), switched) AS contested, MAX(on_day) AS last_record,
  {% if has_subsets %}
    -- The first of its own records decides, as a repeat may follow an event.
    CASE WHEN MIN(CASE WHEN in_subset = 1 THEN on_day END) = MIN(CASE WHEN own = 1 THEN on_day END) THEN 1 ELSE 0 END AS in_subset,
  {% endif %}
    MAX(CASE WHEN opens = 1 OR (switched = 1 AND on_day = first_own) THEN previous END) AS previous
  FROM (
    SELECT r.*, CASE WHEN first_rival < first_own AND on_day >= first_own THEN 1 ELSE 0 END AS switched FROM (
      SELECT r.*, {% for name, flag in (("first_own", "own"), ("first_rival", "contested")) %}
{{ "MIN(CASE WHEN %s = 1 THEN on_day END) %s" % (flag, of_dose) if rivals.pairs else "on_day" }} AS {{ name }}{{ ", " if loop.first }}{% endfor %}

      FROM (
        SELECT r.*, SUM(opens) OVER ({{ by_day }}) AS dose FROM (
          SELECT r.*, CASE {{ "WHEN s.on_day IS NOT NULL THEN 1 " if from_dose }}WHEN r.on_day - r.previous < x.min_gap THEN 0 ELSE 1 END AS opens
          FROM ordered_records r JOIN dose_rules x ON x.exposure = r.exposure
  {% if from_dose %}
    {% set spaced %}SELECT r.exposure AS series, r.person_id, r.on_day, x.min_gap AS gap
            FROM dose_records r JOIN dose_rules x ON x.exposure = r.exposure WHERE x.from_dose = 1{% endset %}
          LEFT JOIN ({{ dialect.spaced(spaced) }}) s ON s.series = r.exposure AND s.person_id = r.person_id AND s.on_day = r.on_day
  {% endif %}
        ) r
      ) r
    ) r
  ) r GROUP BY exposure, person_id, dose, switched
{% else %}
  SELECT r.*, on_day AS last_record, 0 AS switched FROM ordered_records r
{% endif %}
),
judged AS {{ dialect.shared() if uses_ends or others }}(
{% if rules_of_doses %}
  -- Where records fold, `with` and `without` are asked of the dose's own date: a repeat record must not decide them.
  SELECT f.exposure, f.person_id, f.on_day, f.last_record, f.switched, f.contested, f.previous{{ ", f.end_day" if uses_ends }}{{ ", f.in_subset" if has_subsets }},
    CASE WHEN f.exposure IN ({{ rules_of_doses | join(", ") }}) AND k.person_id IS NULL THEN 0 ELSE f.own END AS own
  FROM folded f
  LEFT JOIN (
  {% for number, rules in rules_of_doses.items() %}
    {% set dated = "SELECT person_id, on_day AS start_day, 1 AS copies FROM folded WHERE own = 1 AND exposure = %d" % number %}
    {{ "UNION ALL " if not loop.first }}SELECT {{ number }} AS exposure, person_id, start_day FROM ({{ d.passing(dated, ["start_day"], rules) }}) r
  {% endfor %}
  ) k ON k.exposure = f.exposure AND k.person_id = f.person_id AND k.start_day = f.on_day
{% else %}
  SELECT * FROM folded
{% endif %}
),
{% if others %}
other_doses AS {{ dialect.shared() }}(
  -- Those of the co-exposures and anchors, which are numbered last and go no further.
  SELECT exposure - {{ watched }} AS vaccine, person_id, on_day FROM judged WHERE own = 1{{ " AND in_subset = 1" if has_subsets }} AND exposure >= {{ watched }}
),
{% endif %}
{% if uses_ends %}
era_records AS {{ dialect.shared() }}(
  -- Each dose with the end of its era, as it is known at the last cutoff and as it was when the study began.
  SELECT exposure, person_id, on_day, covered_to, opens,
    MAX(end_day) OVER (PARTITION BY exposure, person_id, era) AS era_end,
    MAX(CASE WHEN on_day < {{ first_day }} THEN end_day END) OVER (PARTITION BY exposure, person_id, era) AS era_end_before
  FROM (
    SELECT r.*, SUM(opens) OVER ({{ by_day }}) AS era FROM (
      SELECT r.*, CASE WHEN r.on_day - r.covered_to - 1 <= x.era_gap THEN 0 ELSE 1 END AS opens
      FROM (SELECT r.*, MAX(end_day) OVER ({{ before }}) AS covered_to FROM judged r WHERE own = 1) r
      JOIN dose_rules x ON x.exposure = r.exposure
    ) r
  ) r
),
era_gaps AS (
  -- Between these two days, nobody could yet know that the era would go on.
  SELECT exposure, person_id, covered_to, on_day AS resumed FROM era_records
  WHERE opens = 0 AND on_day > covered_to + 1 AND on_day > {{ first_day }}
),
{% endif %}
dose_dates AS {{ dialect.shared() }}(
  SELECT r.exposure, r.person_id, r.on_day, r.own{{ " * r.in_subset AS own" if has_subsets }}, r.last_record, r.switched, r.contested, x.any_number, x.until_next, x.ever, r.previous,
    CASE WHEN r.on_day - r.previous <= x.new_user_days THEN 0 ELSE 1 END AS is_new,
    CAST(SUM(CASE WHEN x.ever = 1 OR r.on_day >= {{ first_day }} THEN 1 - r.switched ELSE 0 END)
      OVER (PARTITION BY r.exposure, r.person_id ORDER BY r.on_day) AS INT) AS dose_number,
    {{ "COALESCE(e.era_end, r.on_day) AS era_end, COALESCE(e.era_end_before, r.on_day)" if uses_ends else "r.on_day AS era_end, r.on_day" }} AS era_end_before
  FROM judged r
  JOIN dose_rules x ON x.exposure = r.exposure
{% if uses_ends %}
  LEFT JOIN era_records e ON e.exposure = r.exposure AND e.person_id = r.person_id AND e.on_day = r.on_day
{% endif %}
{% if others %}
  WHERE r.exposure < {{ watched }}
{% endif %}
),
earlier_doses AS (
  -- Doses before the study never count, but their risk days are not unexposed time.
  SELECT exposure, person_id, on_day, own, ever, era_end, era_end_before FROM dose_dates WHERE on_day < {{ first_day }}
),
doses AS {{ dialect.shared() }}(
  -- A dose counts if the protocol selects it and it falls in eligible time. Its windows end by last_day.
  SELECT d.*, CASE WHEN d.until_next = 1 AND d.next_dose <= e.last_day THEN d.next_dose - 1 ELSE e.last_day END AS last_day,
    e.sex, e.birth_year, e.birthday, CASE WHEN e.person_id IS NULL THEN 0 ELSE d.selected END AS counted
  FROM (
    SELECT d.exposure, d.person_id, d.on_day, d.own, d.previous, d.last_record, d.switched, d.contested, d.dose_number, d.era_end, d.until_next,
      LEAD(d.on_day) OVER (PARTITION BY d.exposure, d.person_id ORDER BY d.on_day) AS next_dose,
      CASE WHEN d.dose_number > 0 AND (d.any_number = 1 OR n.exposure IS NOT NULL) THEN d.own * d.is_new ELSE 0 END AS selected
    FROM dose_dates d
    LEFT JOIN ({{ m.numbers("exposure, dose_number", dose_numbers or [(-1, 0)]) }}) n ON n.exposure = d.exposure AND n.dose_number = d.dose_number
    WHERE d.on_day >= {{ first_day }}
  ) d
  LEFT JOIN eligible e ON e.person_id = d.person_id AND d.on_day BETWEEN e.first_day AND e.last_day
),
