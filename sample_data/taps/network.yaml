# Twenty weekday mornings on a simulated metro, at a tenth of a real one's riders and train size.
# Its commuters choose their routes by the model that dlcm assign writes. Two stations' gate clocks are wrong.
taps: {file: taps.csv.gz, card: card, station: station, time: time, direction: direction}
stop_visits: {file: stop_visits.csv.gz, train: train, line: line, station: station, arrived: arrived, departed: departed}
vehicles: {seats: 30, floor_area: 24, capacity: 160}
