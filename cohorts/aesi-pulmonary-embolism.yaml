# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Pulmonary embolism
concepts: [254662, 440417, 36713113]
exclude_concepts: [195294, 196715, 199837, 318137, 433832, 435026, 435616, 435887, 438820, 440477, 442055, 444247,
                   4062269, 4187790, 4235812, 40479606, 44782732]
clean_days: 365
risk: [1, 28]
