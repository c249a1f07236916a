# The CVX code as in the Vaccine Ontology (CC BY 4.0).
# Codes match a record's source concept. Add `concepts` where your database's doses come with other codes.
name: RSV vaccine (Arexvy)
domain: drug
codes: {CVX: ["303"]}
