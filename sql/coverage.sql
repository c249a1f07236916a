-- The records on each day: part 0 is the starts of observation periods, 1 their ends, and each later one a clinical table.
-- Those with no date are counted too, since a filter would be applied to every record.
{% set dated = [("observation_period", "observation_period_start_date"), ("observation_period", "observation_period_end_date")] + tables %}
{% for table, column in dated %}
{{ "UNION ALL\n" if not loop.first }}SELECT {{ loop.index0 }} AS part, {{ column }} AS on_day, SUM(records) AS records
FROM {{ cdm.tally(table, column if loop.index0 < 2 else column ~ "?", optional=loop.index0 >= 2) }} r
GROUP BY {{ column }}
{% endfor %}
