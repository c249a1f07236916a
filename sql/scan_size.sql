-- How large a scan would be. Part 0 is each exposure's doses; part 1 each concept's records after a dose, and in all.
{% import "sources.sql" as sources with context %}
{% call sources.ahead() %}
{% include "scan_records.sql" %}

SELECT 0 AS part, CAST(exposure AS BIGINT) AS item, COUNT(*) AS scanned, COUNT(*) AS records FROM followed GROUP BY exposure
UNION ALL
SELECT 1, concept_id, SUM(scanned), SUM(1 - scanned) FROM (
  SELECT concept_id, 1 AS scanned FROM scanned UNION ALL SELECT concept_id, 0 FROM kept
) r GROUP BY concept_id
{% endcall %}
