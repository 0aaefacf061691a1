# Needs --data: docs/prediction.md describes the panel.
data: {person: id, order: trial, choice: deck, alternatives: [1, 2, 3, 4], experienced: [win, loss]}

memory: {rule: delta, rate: estimate}

classes:
  all:
    utility:
      payoff: expected((win + loss) / 100, prior=0)
      deck: levels(alt)
      lag: last_choice
