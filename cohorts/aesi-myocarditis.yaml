# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Myocarditis or pericarditis
concepts: [314383, 318072, 4138837, 4149913, 4289908, 44782774]
clean_days: 365
risk: [1, 42]
