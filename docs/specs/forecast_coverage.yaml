# The design of the coverage study in docs/forecast.md: python -m benchmarks forecast_coverage
title: Simulated commuters who learn, form habits and move between the two
data:
  person: card
  order: day
  choice: route
  alternatives: [north, south]
  attributes: {fare: "fare_{alt}"}
  experienced: [minutes]
memory: {length: 3, decay: estimate}
sample: {warmup: 2}
classes:
  think: {utility: {time: "expected(minutes, prior=30)", fare: fare}}
  habit: {utility: {lag: last_choice}}
transition: {constant: 1, late: "surprise(minutes, prior=30)"}
estimation: {starts: 2}
forecast:
  precision: 0.004
  scenarios:
    works: {change: {minutes: minutes + 6 * alt("north")}, where: 6 <= occasion <= 10}
  elasticities: [fare_north]
simulate:
  people: 400
  occasions: 16
  decay: 1
  columns: {minutes: "normal(30, 5)", fare: "uniform(1, 4)"}
  truth:
    initial.think.constant: 0.3
    transition.think.think.constant: 1.5
    transition.think.think.late: 0.2
    transition.habit.think.constant: -1.8
    transition.habit.think.late: 0.15
    think.time: -0.35
    think.fare: -0.8
    habit.lag: 2.2
