-- What the database says of itself.
SELECT s.source_name, s.abbreviation, s.released, COALESCE(v.version, s.version) AS vocabulary, s.description
FROM (
  SELECT MAX(cdm_source_name) AS source_name, MAX(cdm_source_abbreviation) AS abbreviation,
    MAX(source_release_date) AS released, MAX(vocabulary_version) AS version, MAX(source_description) AS description
  FROM {{ cdm.table("cdm_source", "source_description? cdm_source_name? cdm_source_abbreviation? source_release_date? vocabulary_version?", optional=true) }} s
) s
CROSS JOIN (
  SELECT MAX(vocabulary_version) AS version
  FROM {{ cdm.table("vocabulary", "vocabulary_id? vocabulary_version?", optional=true) }} v WHERE vocabulary_id = 'None'
) v
