# Concepts as in the OHDSI EUMAEUS and BETTER studies (Schuemie et al. 2022; Bu et al. 2024).
name: H1N1pdm vaccine
domain: drug
concepts: [40166130, 40166144, 40166607, 40166608, 40166609, 40166611, 40213187, 40225009, 40240135, 42902936,
           45776785]
