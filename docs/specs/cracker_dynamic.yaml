# Needs --data: docs/prediction.md says where to get the panel.
data:
  person: id
  choice: choice
  alternatives: [sunshine, kleebler, nabisco, private]
  attributes: {price: "price.{alt}", display: "disp.{alt}", feature: "feat.{alt}"}

memory: {length: 3, decay: 1}

classes:
  shopper:
    utility:
      sunshine: alt("sunshine")
      kleebler: alt("kleebler")
      nabisco: alt("nabisco")
      price: price / 100
      display: display
      feature: feature
  loyal:
    utility: {lag: last_choice, share: choice_share}

transition: {constant: 1, price_shock: surprise(price / 100), switches: switch_rate}

derived:
  feature_in_cents: -100 * shopper.feature / shopper.price
