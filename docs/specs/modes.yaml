# The simulated commuters of specs/three_rules.yaml, fitted by one utility with a Box-Cox term.
title: Bus, rail or car (simulated commuters)

data:
  file: ../../sample_data/modes.csv
  person: commuter
  order: day
  choice: mode
  attributes: {minutes: "minutes_{alt}", cost: "cost_{alt}"}
  available: {car: has_car}

parameters: {power: 1}
classes:
  all:
    utility:
      time: boxcox(minutes / 30, power)
      cost: cost
      lag: last_choice
