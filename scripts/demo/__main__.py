from pathlib import Path

import pandapower

from scripts.demo.fit import fitted
from scripts.demo.year import synthetic_year

data = Path(__file__).parents[2] / "data"
year, nets = fitted(synthetic_year())
year.round({"residential": 5, "commercial": 5, "lmp": 2, "solar": 3}).to_csv(
    data / "synthetic_year.csv", lineterminator="\n"
)
for number, net in enumerate(nets, start=1):
    net.load[["p_mw", "q_mvar"]] = net.load[["p_mw", "q_mvar"]].round(6)
    pandapower.to_json(net, str(data / f"feeder{number}.json"))
