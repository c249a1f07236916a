-- Concepts by name, code or id, with this database's records of each. Only counts are returned.
{% set code = dialect.literal(search.code) %}
WITH matches AS {{ dialect.shared() }}(
  SELECT * FROM (
    SELECT c.*, CASE WHEN concept_id = {{ search.concept }} OR UPPER(REPLACE(concept_code, '.', '')) = {{ code }} THEN 1 ELSE 0 END AS is_exact
    FROM {{ cdm.table("concept", "concept_id concept_name concept_code? vocabulary_id? domain_id? standard_concept? invalid_reason?", matching=("concept_id", [search])) }} c
  ) c
  WHERE (is_exact = 1
    OR ({% for word in search.words %}{{ " AND " if not loop.first }}POSITION(LOWER({{ dialect.literal(word) }}) IN LOWER(concept_name)) > 0{% endfor %})
{% if code_length %}
    OR CASE WHEN UPPER(vocabulary_id) = 'READ' THEN UPPER(SUBSTR(concept_code, 1, {{ read_start | length }})) = {{ dialect.literal(read_start) }}
      ELSE UPPER(SUBSTR(REPLACE(concept_code, '.', ''), 1, {{ code_length }})) = {{ code }} END
{% endif %}
  ){% if domain %} AND LOWER(domain_id) = LOWER({{ dialect.literal(domain) }}){% endif %}

),
usage_counts AS {{ dialect.shared() }}(
  SELECT concept_id, source_id, SUM(records) AS records FROM (
{% for table, concept, source in tables %}
    {{ "UNION ALL " if not loop.first }}SELECT {{ concept }} AS concept_id, {{ source }} AS source_id, records FROM {{ cdm.tally(table, concept ~ "? " ~ source ~ "?", optional=true) }} r
{% endfor %}
  ) r GROUP BY concept_id, source_id
),
counted AS (
  -- A record counts for its concept, for its source concept, and for the concept's ancestors.
  SELECT concept_id, SUM(own) AS records, SUM(records) AS with_descendants FROM (
    SELECT concept_id, records AS own, records FROM usage_counts
    UNION ALL
    SELECT source_id, records, records FROM usage_counts WHERE source_id <> COALESCE(concept_id, 0)
    UNION ALL
    SELECT a.ancestor_concept_id, 0, u.records
    FROM (
      SELECT DISTINCT a.ancestor_concept_id, a.descendant_concept_id
      FROM {{ cdm.table("concept_ancestor", "ancestor_concept_id descendant_concept_id", optional=true, matching=("ancestor_concept_id", [search])) }} a
      JOIN matches m ON m.concept_id = a.ancestor_concept_id
    ) a
    JOIN usage_counts u ON u.concept_id = a.descendant_concept_id
    WHERE a.ancestor_concept_id <> u.concept_id AND a.ancestor_concept_id <> COALESCE(u.source_id, 0)
  ) r GROUP BY concept_id
),
ranked AS (
  SELECT m.*, COALESCE(c.records, 0) AS records, COALESCE(c.with_descendants, 0) AS with_descendants,
    COUNT(*) OVER () AS total,
    ROW_NUMBER() OVER (ORDER BY m.is_exact DESC, COALESCE(c.with_descendants, 0) DESC,
      CASE WHEN m.standard_concept = 'S' THEN 0 ELSE 1 END, LENGTH(m.concept_name), m.concept_id) AS place
  FROM matches m LEFT JOIN counted c ON c.concept_id = m.concept_id
)
SELECT r.place, r.total, r.concept_id, r.concept_name, r.vocabulary_id, r.concept_code, r.domain_id, r.standard_concept,
  r.invalid_reason, r.records, r.with_descendants, t.concept_id_2 AS maps_to
FROM ranked r
LEFT JOIN {{ cdm.table("concept_relationship", "concept_id_1 concept_id_2 relationship_id invalid_reason?", optional=true, matching=("concept_id_1", [search])) }} t
  ON t.concept_id_1 = r.concept_id AND t.concept_id_2 <> t.concept_id_1 AND t.relationship_id = 'Maps to'
    AND COALESCE(TRIM(t.invalid_reason), '') = ''
WHERE r.place <= {{ limit }}
