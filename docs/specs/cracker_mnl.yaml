# Needs --data: docs/prediction.md says where to get the panel.
data:
  person: id
  choice: choice
  alternatives: [sunshine, kleebler, nabisco, private]
  attributes: {price: "price.{alt}", display: "disp.{alt}", feature: "feat.{alt}"}

classes:
  all:
    utility:
      sunshine: alt("sunshine")
      kleebler: alt("kleebler")
      nabisco: alt("nabisco")
      price: price / 100
      display: display
      feature: feature
      lag: last_choice
      share: choice_share
