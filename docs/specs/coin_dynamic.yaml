# A dynamic model of the coin flips, with only what was known before each one.
title: Coin flips (simulated)

data: {person: person, order: toss, choice: side, alternatives: [heads, tails]}

classes:
  compensatory:
    utility: {heads: alt("heads")}
  habit:
    utility: {heads: alt("heads"), lag: last_choice}

transition: {constant: 1, switches: switch_rate}
