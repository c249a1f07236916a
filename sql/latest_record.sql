-- The latest clinical record up to today. Run only where observation periods end in the future.
SELECT MAX(on_day) AS last_day FROM (
{% for domain in domains %}
  {{ "UNION ALL " if not loop.first }}SELECT {{ domain.columns.start_day }} AS on_day FROM {{ cdm.table(domain.table, domain.columns.start_day, optional=true) }} r
{% endfor %}
) records WHERE on_day <= {{ today }}
