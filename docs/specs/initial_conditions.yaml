# Simulated people with a lasting taste for one route, and a little true habit.
title: Taste and habit (simulated)

data: {person: rider, order: trip, choice: route, alternatives: [north, south], attributes: {time: "time_{alt}"}}
sample: {warmup: 5}

classes:
  all:
    utility:
      time: time
      north: {term: alt("north"), distribution: normal}
      lag: last_choice

estimation: {draws: 200}

simulate:
  people: 1000
  occasions: 11
  columns: {time: "normal(0, 1)"}
  truth: {all.time: -1, all.north: 0, all.north.sd: 1.5, all.lag: 0.5}
