"""From the cost of a wires project to a price on overload."""

from models.arrays import FloatArray


def marginal_cost_of_capacity(
    cost: FloatArray, added_ampacity_a: FloatArray, hours_overloaded: FloatArray, annualization: float
) -> FloatArray:
    """Price of one amp of overload for one hour, per branch, in $/A/h (eq. 10). Hours are per year."""
    return annualization * cost / (added_ampacity_a * hours_overloaded)


def allocated_cost(total_cost: float, max_overload_a: FloatArray, length_km: FloatArray) -> FloatArray:
    """Each line's share of a project's cost, in proportion to its peak overload times its length (eq. 11)."""
    weight = max_overload_a * length_km
    return total_cost * weight / weight.sum()


def voltage_price(cost: float, max_violation_pu: FloatArray, hours_violated: float, annualization: float) -> float:
    """Price of one p.u. of violation for one hour, in $/p.u./h: eq. 10 for all the priced buses as one."""
    return annualization * cost / (float(max_violation_pu.sum()) * hours_violated)


def squared_amps(added_a: FloatArray, ampacity_a: FloatArray) -> FloatArray:
    """The same capacity in A²."""
    return (ampacity_a + added_a) ** 2 - ampacity_a**2
