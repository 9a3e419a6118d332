# The demo study. Its loads, prices and sunshine are synthetic. Paths are relative to this file.

study:
  year: 2018
  timezone: America/Chicago
  output: results
  schedule: "0 2 * * 1"  # for `lmv serve`: Mondays at 02:00
  horizon: {years: 10, growth: 0.01, discount_rate: 0.07}

datasets:
  lmp: {path: data/synthetic_year.csv, column: lmp}  # $/MWh
  residential: {path: data/synthetic_year.csv, column: residential}
  commercial: {path: data/synthetic_year.csv, column: commercial}
  solar: {path: data/synthetic_year.csv, column: solar}  # output for each kW of rating

resources:  # real DERs, each valued at every node; those with a cost compete with the wires
  pv:  # REopt's defaults for 0.1 to 2 MW, from NREL's ATB 2024; the life and the credit are assumed
    profile: solar
    cost: {per_kw: 1920, per_kw_year: 20, life_years: 25, credit: 0.3}
  battery:  # REopt's defaults for a commercial battery, from the same; O&M is 2.5% of the capital of 4 hours
    hours: [2, 12]
    efficiency: 0.88
    cost: {per_kw: 968, per_kwh: 253, fixed: 222115, per_kw_year: 50, life_years: 15, credit: 0.3}
  pv_battery: {profile: solar, power: 0.5, hours: 4}
  demand_response:  # Con Edison paid $30 to $90/kW-year and $1/kWh in about 2023, by second-hand accounts
    max_events: 10
    max_event_hours: 4
    max_share: 0.15  # of each bus's load; assumed
    cost: {per_kw_year: 60, per_mwh: 1000}
  ev: {arrive: 18, depart: 7, hours: 3}
  efficiency: {kind: fixed, profile: commercial, power_factor: 0.9}

defaults:  # for every feeder, unless it says otherwise
  price: lmp
  reactive_price_ratio: 0.05
  annualization: 0.15
  finance: {discount_rate: 0.07, inflation: 0.025, life_years: 40, revenue_requirement: 1.4, om_share: 0.015}  # assumed
  voltage_pu: [0.95, 1.04]
  load: {shape: residential}

feeders:
  # The paper's Feeder 1, rebuilt from its description. Each upgrade has its own cost.
  feeder1:
    network: data/feeder1.json
    root_voltage: highest  # as the paper's Opt1 has it
    horizon: {growth: 0}  # the paper's load does not grow
    load:
      classes: {commercial: commercial}  # loads of this `type` follow this dataset
    project:
      upgrades:
        - {branch: "line:0", cost: 300000, added_ampacity_a: 100}
        - {branch: "line:1", cost: 100000, added_ampacity_a: 35}
    scenarios:
      unconstrained: {}
      constrained: {nodes: loads, max_kw: 40, max_kvar: 40}
    portfolio:  # would these do?
      - {resource: pv, node: 74, kw: 600}
      - {resource: battery, node: 3, kw: 1400}
      - {resource: demand_response, node: 76, kw: 45}

  # The paper's Feeder 2. One project cures five lines, which share its cost.
  feeder2:
    network: data/feeder2.json
    root_voltage: highest
    horizon: {growth: 0}  # growth would change the shares, and so the paper's MCCs
    load:
      classes: {commercial: commercial}
    project: {cost: 1000000}

  # An OpenDSS model, solved phase by phase. Only phase b overloads, which its balanced equivalent would hide.
  maple:
    network: data/maple.dss
    project: {cost: 450000}

  # A German network with two substations, so two feeders. At 25% more load, one transformer overloads.
  oberrhein:
    network: pandapower:mv_oberrhein
    load: {scale: 1.25}
    voltage_pu: [0.90, 1.10]
    horizon: {growth: 0.005}
    project:
      upgrades:  # 15 MVA more, in amps at 110 kV; the least cost of a bank with feeders in PG&E's 2023 deferral report
        - {branch: "trafo:142", cost: 11000000, added_ampacity_a: 78.7}

  # Baran and Wu's 33 buses, with no project. Its wires are designed, from the table of public costs.
  baran:
    network: pandapower:case33bw
    ampacity_a: 200  # assumed; the model has no ratings
    voltage_pu: [0.90, 1.05]
    equipment: data/public_costs.csv
