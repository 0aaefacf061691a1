# Needs --data: docs/prediction.md describes the panel.
data: {person: id, order: trial, choice: deck, alternatives: [1, 2, 3, 4], experienced: [win, loss]}

variables:
  net: (win + loss) / 100

memory: {decay: estimate}

classes:
  all:
    utility:
      payoff: expected(net)
      losses: expected(loss < 0)
      deck2: alt(2)
      deck3: alt(3)
      deck4: alt(4)
      lag: last_choice
      share: choice_share
