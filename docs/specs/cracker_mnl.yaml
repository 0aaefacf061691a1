# docs/panel-tutorial.md says where to get the data.
title: Cracker purchases, as a logit with loyalty

data:
  file: ../../cracker.csv
  person: id
  choice: choice
  attributes: {disp: "disp.{alt}", feat: "feat.{alt}", price: "price.{alt}"}

classes:
  weighing:
    utility: {constant: levels(alt), disp: disp, feat: feat, price: price, last: last_choice, share: choice_share}

derived:
  feature_in_cents: -weighing.feat / weighing.price

labels:
  weighing: Weighing the brands
  weighing.disp: On display
  weighing.feat: Advertised
  weighing.price: Price (cents)
  weighing.last: Bought last time
  weighing.share: Share of past purchases
  feature_in_cents: Worth of an advert (cents)
