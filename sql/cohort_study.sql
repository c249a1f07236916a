-- The members of every cohort study. These rows stay in memory and are never stored.
-- Part 0 is their entries (item 1 exposed, 0 comparator), 1 their outcome records, 2 their listed covariates, 3 the gaps
-- within their eras, and 4 the days on which they change to the other arm's drug.
-- Part 5 is the concepts of each set that a propensity score leaves out, and 6 the prior records that the scores share.
{% import "macros.sql" as m with context %}
{% import "definitions.sql" as d with context %}
{% import "cohort_members.sql" as members with context %}
{% import "sources.sql" as sources with context %}
{% set no_strata = ", 0" * studies.stratum_columns | length %}
{% call sources.ahead() %}
{% include "cohorts.sql" %}
,
{{ members.of_studies(range(studies.enrolments | length)) }}
SELECT study, 0 AS part, person_id, on_day AS entry_day, CAST(arm AS BIGINT) AS item, on_day AS first_day, last_day,
  0 AS is_event, block, sex, age, draw, era_end{% for column in studies.stratum_columns %}, {{ column }}{% endfor %}

FROM members
UNION ALL
SELECT c.study, 1, c.person_id, c.on_day, k.outcome, k.on_day, k.blocked_to, k.is_event, 0, 0, 0, 0, 0{{ no_strata }}
FROM members c
JOIN outcome_records k ON k.person_id = c.person_id AND k.on_day <= c.reaches_to AND k.blocked_to >= c.on_day
{% if studies.listed_cohorts %}
UNION ALL
SELECT DISTINCT c.study, 2, c.person_id, c.on_day, k.place, 0, 0, 0, 0, 0, 0, 0, 0{{ no_strata }}
FROM members c
JOIN ({{ m.numbers("study, place, cohort", studies.listed_places) }}) k ON k.study = c.study
JOIN (
{{ d.records(studies.listed_cohorts) }}
) r ON r.cohort = k.cohort AND r.person_id = c.person_id AND r.on_day BETWEEN c.on_day - 365 AND c.on_day - 1
{% endif %}
{% if uses_ends %}
UNION ALL
SELECT c.study, 3, c.person_id, c.on_day, 0, g.covered_to, g.resumed, 0, 0, 0, 0, 0, 0{{ no_strata }}
FROM members c
JOIN era_gaps g ON g.person_id = c.person_id AND g.exposure = c.exposure AND g.covered_to BETWEEN c.on_day AND c.era_end
{% endif %}
{% if studies.enrolments | selectattr("heeds_switches") | list %}
UNION ALL
SELECT study, 4, person_id, on_day, 0, switch_day, 0, 0, 0, 0, 0, 0, 0{{ no_strata }}
FROM members WHERE switch_day IS NOT NULL
{% endif %}
{% for concepts in studies.kept_out_sets %}
UNION ALL
SELECT {{ loop.index0 }}, 5, 0, 0, concept_id, 0, 0, 0, 0, 0, 0, 0, 0{{ no_strata }} FROM ({{ d.concepts_of(concepts) }}) s
{% endfor %}
{% if studies.scored and not studies.reads_prior_records_apart %}
UNION ALL
SELECT 0, 6, person_id, entry_day, covariate, 0, 0, 0, 0, 0, 0, source, 0{{ no_strata }}
FROM (
{{ members.prior_records() }}
) r
{% endif %}
{% endcall %}
