-- The latest clinical record up to today. Run only where observation periods end in the future.
SELECT MAX(on_day) AS last_day FROM (
{% for source in sources %}
  {{ "UNION ALL " if not loop.first }}SELECT {{ source.date }} AS on_day FROM {{ cdm.table(source.table, source.date, optional=true) }} r
{% endfor %}
) records WHERE on_day <= {{ today }}
