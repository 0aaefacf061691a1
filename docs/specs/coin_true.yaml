# Independent 70/30 choices, with no dynamics at all.
title: Coin flips (simulated)

data: {person: person, order: toss, choice: side, alternatives: [heads, tails]}

classes:
  all:
    utility: {heads: alt("heads")}

simulate:
  people: 1500
  occasions: {min: 6, max: 15}
  truth: {all.heads: 0.8473}  # log(0.7 / 0.3)
