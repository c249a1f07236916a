-- The first person_id of each of so many slices of the people, from a sample of one in 997. A large database is read a
-- slice at a time: the study's query then has a range of ids on each table.
SELECT MIN(person_id) AS person_id FROM (
  SELECT person_id, NTILE({{ count }}) OVER (ORDER BY person_id) AS slice
  FROM {{ cdm.table("person", "person_id") }} p WHERE person_id % 997 = 0
) sampled
GROUP BY slice
