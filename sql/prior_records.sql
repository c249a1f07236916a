-- The members' prior records, for their propensity scores. These rows stay in memory and are never stored.
{% import "cohort_members.sql" as members with context %}
{% import "sources.sql" as sources with context %}
{% call sources.ahead() %}
{% include "exposed.sql" %}
{{ members.of_studies(studies.scored) }}
{{ members.prior_records() }}
{% endcall %}
