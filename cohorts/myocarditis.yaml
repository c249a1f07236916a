# Concepts as in the OHDSI EUMAEUS and BETTER studies (Schuemie et al. 2022; Bu et al. 2024).
name: Myocarditis or pericarditis
domain: condition
concepts: [314383, 318072, 4138837, 4149913, 4231274, 4289908, 44782774]
occurrence: episodes
clean_days: 365
