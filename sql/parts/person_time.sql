-- Person-time and events by span, outcome, sex, age and any other strata. Only aggregates are returned.
-- Outcome -1 is all time in the span. An outcome's rows are the time in it when people were not at risk.
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
WITH
{% set window = "from_day, to_day, from_end" %}
{% macro by_stratum(of="") %}{% for column in strata.columns %}, {{ of }}{{ column }}{% endfor %}{% endmacro %}
{% if visit_spans or anchor_spans %}
histories AS (
  {{ m.numbers("first_day, last_day", histories) }}
),
{% endif %}
{% if visit_spans %}
anchors AS (
  -- One random outpatient visit a person, among their eligible visit dates in the history.
  SELECT v.person_id,
    {{ histories[0][0] }} + MIN({{ m.draw("v.person_id", "v.first_day", 1) }} * 1048576 + (v.first_day - {{ histories[0][0] }})) % 1048576 AS on_day
  FROM ({{ d.visit_days(outpatient, (histories[0][0], histories[-1][1])) }}) v
  JOIN eligible e ON e.person_id = v.person_id AND v.first_day BETWEEN e.first_day AND e.last_day
  WHERE {% for first, last in histories %}{{ " OR " if not loop.first }}v.first_day BETWEEN {{ first }} AND {{ last }}{% endfor %}

  GROUP BY v.person_id
),
{% endif %}
{% if dosed_spans %}
first_doses AS (
  SELECT exposure, person_id, MIN(on_day) AS on_day FROM doses GROUP BY exposure, person_id
),
{% endif %}
spans AS {{ dialect.shared() }}(
  SELECT * FROM (
    -- A dose's window stops where the next one's starts, so no day counts twice; a later window stops at the next dose.
    SELECT w.span, 1 AS daily, 0 AS known, d.person_id, d.sex, d.birth_year, d.birthday, d.on_day + w.from_day AS first_day,
      LEAST({{ m.window_end("w", "d.on_day", "d.era_end") }}, d.last_day,
            COALESCE(CASE WHEN w.later = 1 THEN d.next_dose ELSE d.next_counted + w.from_day END - 1, d.last_day)) AS last_day
    FROM (
      SELECT exposure, person_id, sex, birth_year, birthday, on_day, era_end, last_day, dose_number, next_dose,
        LEAD(on_day) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS next_counted,
        LAG(on_day) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS previous_counted
      FROM doses WHERE counted = 1
    ) d
    JOIN ({{ m.numbers("span, exposure, " ~ window ~ ", later, dose_number", dose_spans) }}) w
      -- Dose number 0 is every counted dose, and -1 each person's first.
      ON w.exposure = d.exposure AND w.dose_number IN (0, d.dose_number, CASE WHEN d.previous_counted IS NULL THEN -1 ELSE 0 END)
{% if period_spans %}
    UNION ALL
    SELECT w.span, w.daily, 0, e.person_id, e.sex, e.birth_year, e.birthday, GREATEST(e.first_day, w.from_day), LEAST(e.last_day, w.to_day)
    FROM eligible e CROSS JOIN ({{ m.numbers("span, daily, from_day, to_day", period_spans) }}) w
{% endif %}
{% if visit_spans %}
    UNION ALL
    SELECT w.span, w.daily, 0, e.person_id, e.sex, e.birth_year, e.birthday, a.on_day + w.from_day, LEAST(a.on_day + w.to_day, e.last_day, h.last_day)
    FROM anchors a
    JOIN eligible e ON e.person_id = a.person_id AND a.on_day BETWEEN e.first_day AND e.last_day
    JOIN histories h ON a.on_day BETWEEN h.first_day AND h.last_day
    CROSS JOIN ({{ m.numbers("span, daily, " ~ window, visit_spans) }}) w
{% endif %}
{% if anchor_spans %}
    UNION ALL
    -- An anchor's window too stops where the next one starts.
    SELECT w.span, w.daily, 0, a.person_id, a.sex, a.birth_year, a.birthday, a.on_day + w.from_day,
      LEAST(a.on_day + w.to_day, a.last_day, COALESCE(a.next_dose + w.from_day - 1, a.last_day))
    FROM (
      SELECT d.vaccine, d.person_id, d.on_day, e.sex, e.birth_year, e.birthday, LEAST(e.last_day, h.last_day) AS last_day,
        LEAD(d.on_day) OVER (PARTITION BY d.vaccine, d.person_id ORDER BY d.on_day) AS next_dose
      FROM other_doses d
      JOIN eligible e ON e.person_id = d.person_id AND d.on_day BETWEEN e.first_day AND e.last_day
      JOIN histories h ON d.on_day BETWEEN h.first_day AND h.last_day
    ) a
    JOIN ({{ m.numbers("span, daily, vaccine, " ~ window, anchor_spans) }}) w ON w.vaccine = a.vaccine
{% endif %}
{% if dosed_spans %}
    UNION ALL
    -- Who is no longer unexposed: from the first dose in the study, and before it while an earlier one's window lasts.
    SELECT x.span, 1, 0, e.person_id, e.sex, e.birth_year, e.birthday, GREATEST(e.first_day, x.first_day), LEAST(e.last_day, x.last_day)
    FROM (
      SELECT w.span, f.person_id, f.on_day AS first_day, {{ last_day }} AS last_day
      FROM first_doses f JOIN ({{ m.numbers("span, exposure", dosed_spans) }}) w ON w.exposure = f.exposure
      UNION ALL
      SELECT w.span, b.person_id, {{ first_day }},
        LEAST(CASE WHEN b.ever = 1 THEN {{ last_day }} ELSE {{ m.window_end("w", "b.on_day", "b.era_end") }} END, COALESCE(f.on_day - 1, {{ last_day }}))
      FROM (
        SELECT exposure, person_id, ever, MAX(on_day) AS on_day, MAX(era_end_before) AS era_end FROM earlier_doses GROUP BY exposure, person_id, ever
      ) b
      JOIN ({{ m.numbers("span, exposure, " ~ window, lingering_spans) }}) w ON w.exposure = b.exposure
      LEFT JOIN first_doses f ON f.exposure = b.exposure AND f.person_id = b.person_id
    ) x
    JOIN eligible e ON e.person_id = x.person_id
{% endif %}
  ) unclipped WHERE first_day <= last_day
),
{% set has_parts = exposed_spans or gap_spans or any_dose_spans %}
{% if any_dose_spans %}
any_dose_spans AS {{ dialect.shared() }}(
  -- Held, as PostgreSQL would otherwise evaluate the values again for every dose.
  {{ m.numbers("span, " ~ window ~ ", whole, whole_ends", any_dose_spans) }}
),
{% endif %}
{% if has_parts %}
parts AS {{ dialect.shared() }}(
  -- The days of a whole span that lie in other intervals.
  SELECT w.span, s.daily, w.known, s.person_id, s.sex, s.birth_year, s.birthday, GREATEST(s.first_day, w.first_day) AS first_day,
    LEAST(s.last_day, w.last_day) AS last_day
  FROM (
  {% if exposed_spans %}
    -- Risk days of earlier doses. Again a window stops where the next one starts.
    SELECT w.span, w.whole, 0 AS known, d.person_id, d.on_day + w.from_day AS first_day,
      LEAST({{ m.window_end("w", "d.on_day", "d.era_end") }}, COALESCE(d.next_dose + w.from_day - 1, {{ first_day }})) AS last_day
    FROM (
      SELECT exposure, person_id, on_day, MAX(era_end_before) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS era_end,
        LEAD(on_day) OVER (PARTITION BY exposure, person_id ORDER BY on_day) AS next_dose
      FROM earlier_doses
    ) d
    JOIN ({{ m.numbers("span, exposure, " ~ window ~ ", whole", exposed_spans) }}) w ON w.exposure = d.exposure
  {% endif %}
  {% if gap_spans %}
    {{ "UNION ALL" if exposed_spans }}
    SELECT w.span, w.whole, g.resumed AS known, g.person_id, g.covered_to + w.to_day + 1 AS first_day, g.resumed - 1 AS last_day
    FROM era_gaps g JOIN ({{ m.numbers("span, exposure, " ~ window ~ ", whole", gap_spans) }}) w ON w.exposure = g.exposure
  {% endif %}
  {% if any_dose_spans %}
    {{ "UNION ALL" if exposed_spans or gap_spans }}
    -- Days after any dose of any exposure. A window starts where those before it have ended.
    SELECT span, whole, 0 AS known, person_id, GREATEST(on_day, COALESCE(covered_to + 1, on_day)) AS first_day, last_day
    FROM (
      SELECT x.*, MAX(last_day) OVER (
        PARTITION BY span, person_id ORDER BY on_day, last_day ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
      ) AS covered_to
      FROM (
        SELECT w.span, w.whole, d.person_id, d.on_day,
          CASE WHEN w.from_end = 1 THEN d.era_end + GREATEST(w.to_day, r.era_gap) ELSE d.on_day + w.to_day END AS last_day
        FROM dose_dates d
        JOIN dose_rules r ON r.exposure = d.exposure
        CROSS JOIN any_dose_spans w
        WHERE d.on_day <= w.whole_ends
      ) x
    ) x
  {% endif %}
  ) w
  JOIN spans s ON s.person_id = w.person_id AND s.span = w.whole AND s.first_day <= w.last_day AND s.last_day >= w.first_day
  WHERE w.first_day <= w.last_day
),
{% endif %}
{% set sources = ["spans", "parts"][:2 if has_parts else 1] %}
{% for spans in sources if strata.columns %}
stratified_{{ spans }} AS {{ dialect.shared() }}(
  SELECT s.span, s.daily, s.known, s.person_id, s.sex, s.birth_year, s.birthday,
    GREATEST(s.first_day, t.first_day) AS first_day, LEAST(s.last_day, t.last_day) AS last_day{{ by_stratum("t.") }}
  FROM {{ spans }} s JOIN stratified t ON t.person_id = s.person_id AND t.first_day <= s.last_day AND t.last_day >= s.first_day
),
{% endfor %}
intervals AS (
{% for source in sources %}
  {% set spans = "stratified_" ~ source if strata.columns else source %}
{{ "  UNION ALL\n" if not loop.first }}  SELECT span, daily, known, -1 AS outcome, sex{{ by_stratum() }}, birth_year, birthday, first_day, last_day, 0 AS is_event,
  {% if by_birth_date %}
    CAST(1 AS BIGINT) AS copies FROM {{ spans }}
  {% else %}
    -- Where age goes by the year of birth, most people's intervals are alike.
    COUNT(*) AS copies FROM {{ spans }} GROUP BY span, daily, known, sex{{ by_stratum() }}, birth_year, birthday, first_day, last_day
  {% endif %}
  UNION ALL
  -- Where is_event is 1, the event was on the day before first_day.
  SELECT s.span, s.daily, s.known, k.outcome, s.sex{{ by_stratum("s.") }}, s.birth_year, s.birthday, GREATEST(s.first_day, k.on_day + 1), LEAST(s.last_day, k.blocked_to),
    CASE WHEN k.on_day >= s.first_day THEN k.is_event ELSE 0 END, 1
  FROM {{ spans }} s
  JOIN outcome_records k ON k.person_id = s.person_id AND k.on_day <= s.last_day AND k.blocked_to >= s.first_day
{% endfor %}
)
{% set opens, closes = (m.birthday_in("y", "p.birthday"), m.birthday_in("y", "p.birthday", next=true) ~ " - 1") if by_birth_date else ("y.first_day", "y.last_day") %}
SELECT span, outcome, sex, age, first_day * daily AS first_day, last_day * daily AS last_day, known{{ by_stratum() }},
  SUM(copies) AS intervals, SUM(copies * (last_day - first_day + 1)) AS days, SUM(is_event) AS events
FROM (
  -- Intervals are cut wherever age goes up.
  SELECT p.span, p.daily, p.known, p.outcome, p.sex{{ by_stratum("p.") }}, p.copies, {{ m.age_group("y.year_number - p.birth_year", age_cuts) }} AS age,
    GREATEST(p.first_day, {{ opens }}) AS first_day, LEAST(p.last_day, {{ closes }}) AS last_day,
    CASE WHEN p.first_day > {{ opens }} THEN p.is_event ELSE 0 END AS is_event
  FROM intervals p
{% if by_birth_date %}
  JOIN years y ON p.first_day - p.is_event <= y.last_day + 366 AND p.last_day >= y.first_day
  WHERE p.first_day - p.is_event <= {{ closes }} AND p.last_day >= {{ opens }}
{% else %}
  JOIN years y ON p.first_day - p.is_event <= y.last_day AND p.last_day >= y.first_day
{% endif %}
) yearly
GROUP BY span, outcome, sex, age, first_day * daily, last_day * daily, known{{ by_stratum() }}
