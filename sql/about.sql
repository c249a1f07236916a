-- What the database is, and the dates that it covers.
SELECT o.first_day, o.last_day, s.source_name, s.abbreviation, s.released, COALESCE(v.version, s.version) AS vocabulary,
  s.description
FROM (
  SELECT MIN(observation_period_start_date) AS first_day, MAX(observation_period_end_date) AS last_day
  FROM {{ cdm.table("observation_period", "observation_period_start_date observation_period_end_date") }} o
) o
CROSS JOIN (
  SELECT MAX(cdm_source_name) AS source_name, MAX(cdm_source_abbreviation) AS abbreviation,
    MAX(source_release_date) AS released, MAX(vocabulary_version) AS version, MAX(source_description) AS description
  FROM {{ cdm.table("cdm_source", "source_description? cdm_source_name? cdm_source_abbreviation? source_release_date? vocabulary_version?", optional=true) }} s
) s
CROSS JOIN (
  SELECT MAX(vocabulary_version) AS version
  FROM {{ cdm.table("vocabulary", "vocabulary_id? vocabulary_version?", optional=true) }} v WHERE vocabulary_id = 'None'
) v
