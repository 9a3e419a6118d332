"""What the stages may ask of a feeder, whichever model solves it.

A *conductor* carries a rated current, and a *site* has a voltage and takes an injection. In a balanced model they
are the branches and the buses; by phase, they are each phase of those. `hours` are positions in the study's time.
`der` is in MW and MVAr by ([real, reactive], site, hour), and is positive where it is injected.
"""

from typing import NamedTuple, Protocol

from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.outline import Outline
from models.network.parts import Members, Parts
from models.network.pricing import Penalties, Prices
from models.status import HourStatus, SolvedBy

CURRENT_TOLERANCE_A = 0.01  # by which a solver's answer may pass an ampacity


class Extremes(NamedTuple):
    """The worst values over the feeder in each hour. They are NaN in an hour with no solution."""

    min_voltage_pu: FloatArray
    max_voltage_pu: FloatArray
    undervoltage_pu: FloatArray  # the worst shortfall below a lower limit
    overvoltage_pu: FloatArray
    max_loading: FloatArray
    overloaded: FloatArray  # how many branches
    exporting: FloatArray  # how many of them carry power towards the root


class Controls(NamedTuple):
    """The names of the regulators and capacitors that act in every hour."""

    regulators: tuple[str, ...] = ()
    capacitors: tuple[str, ...] = ()


class OperatingPoint(Protocol):
    """A feeder as it runs in some hours, which are the last axis. An hour with no answer is NaN."""

    @property
    def current_a(self) -> FloatArray:
        """The current, by (conductor, hour)."""

    @property
    def rating_a(self) -> FloatArray:
        """The rating of each current, by (conductor, hour), or with one column if no hour differs."""

    @property
    def overload_a(self) -> FloatArray:
        """How far each current is above its rating, or 0, by (conductor, hour)."""

    @property
    def voltage_pu(self) -> FloatArray:
        """The voltage, by (site, hour)."""

    @property
    def violation_pu(self) -> FloatArray:
        """How far each (site, hour) is above its upper limit, or as a negative number below its lower one."""

    @property
    def root_voltage_pu(self) -> FloatArray: ...

    @property
    def imported(self) -> FloatArray:
        """`P0` and `Q0`, in MW and MVAr by ([real, reactive], hour)."""

    @property
    def extremes(self) -> Extremes: ...

    @property
    def solved(self) -> BoolArray: ...

    @property
    def status(self) -> IntArray:
        """An HourStatus for each hour."""

    @property
    def solved_by(self) -> IntArray: ...

    @property
    def controls(self) -> FloatArray:
        """By (control, hour): each regulator's tap in p.u., and then the steps that each capacitor has on."""

    @property
    def settings(self) -> FloatArray:
        """How the source and every control stand, by (setting, hour). Only `Network.operate` reads the rows."""

    def carried(self, conductors: IntArray) -> FloatArray:
        """Return the MW and MVAr that flow away from the root, by ([real, reactive], conductor, hour).

        They are taken at the end that carries more, and for parallel branches together.
        """

    def prices(self, root_price: FloatArray, penalties: Penalties) -> Prices:
        """Return the gradient of the cost by each site's demand, for `root_price` by ([real, reactive], hour)."""

    def current_slopes(self, conductor: IntArray, hour: IntArray) -> FloatArray:
        """Return the amps per MW or MVAr injected, by ([real, reactive], site, pair of conductor and column).

        The root voltage and any regulator follow their rule.
        """

    def voltage_slopes(self, site: IntArray, hour: IntArray) -> FloatArray:
        """Return the p.u. per MW or MVAr injected, by ([real, reactive], site, pair of site and column)."""


class PricedHours(NamedTuple):
    """Hours of need before any DER, as Opt3 takes them."""

    hours: IntArray
    root_price: FloatArray  # ([real, reactive], hour)
    lmv: FloatArray  # ([real, reactive], site, hour)
    penalties: Penalties

    def only(self, rows: IntArray) -> "PricedHours":
        return self._replace(hours=self.hours[rows], root_price=self.root_price[:, rows], lmv=self.lmv[..., rows])


class Offer(NamedTuple):
    """What DER can do in a scenario."""

    capacity: FloatArray  # MW and MVAr by ([real, reactive], bus), for all its sites together; may be infinite
    absorbs: bool  # real power may be negative
    free_reactive: bool  # reactive power may go against its own price


class Purchase(NamedTuple):
    """The answer of Opt3 in one hour."""

    der: FloatArray  # ([real, reactive], site)
    root_voltage_pu: float  # with the DER in place
    payment: FloatArray  # for real and for reactive power, without the energy part
    unrelieved_a: FloatArray  # by conductor; what is within the solvers' tolerance counts as relieved
    unrelieved_pu: float  # the largest voltage violation that is left, if DER was to cure it
    status: HourStatus
    solved_by: SolvedBy


class Engine(Protocol):
    """The paper's three problems, for one network and its demand, on the solver that the study chose."""

    def operate(self, hours: IntArray) -> OperatingPoint:
        """Solve Opt1, the operating point."""

    def prices(
        self, hours: IntArray, root_price: FloatArray, penalties: Penalties, der: FloatArray | None = None
    ) -> Prices:
        """Solve Opt2, the LMVs."""

    def procure(self, priced: PricedHours, offer: Offer) -> dict[int, Purchase | None]:
        """Solve the paper's Opt3, by position of the hour. Hours it does not cover are absent; None is a failure."""


class Network(Parts, Protocol):
    @property
    def description(self) -> str:
        """The model in a few words, for the report's assumptions."""

    @property
    def sites(self) -> Members: ...

    @property
    def conductors(self) -> Members: ...

    @property
    def outline(self) -> Outline: ...

    @property
    def voltage_limits_pu(self) -> FloatArray:
        """The voltage limits, by ([lower, upper], site)."""

    @property
    def root_voltage_pu(self) -> float | None:
        """The source's voltage, or None if it is as high as every upper limit allows."""

    @property
    def controls(self) -> Controls: ...

    @property
    def size(self) -> int:
        """The number of unknown voltages in one hour. Blocks of hours are sized by it."""

    def operate(
        self,
        demand: Demand,
        hours: IntArray,
        der: FloatArray | None = None,
        root_voltage_pu: FloatArray | None = None,
        held: FloatArray | None = None,
        *,
        near: OperatingPoint | None = None,
        tolerance_pu: float = 0.0,
    ) -> OperatingPoint:
        """Solve the exact power flow, at `root_voltage_pu` by hour or else by the feeder's rule.

        With `held`, which is some columns of an operating point's `settings`, no control acts: all stand as there.
        Two hints may save time: a point of the same hours with nearly the same DER, `near`, to go on from; and a
        `tolerance_pu` that is good enough.
        """

    def engine(self, name: str, demand: Demand, screen: bool = True) -> Engine:
        """Return the named engine. With `screen`, it may leave hours far from overload to the exact power flow."""

    def site_shares(self, demand: Demand) -> sparse.csr_array:
        """Return the share of each element's power that each site draws, by (site, element). It may be complex."""

    def downstream(self, conductor: int) -> BoolArray:
        """Mark the sites that the conductor feeds."""

    def uprated(self, added_a: FloatArray) -> "Network":
        """Return the network with these amps added to the ampacity of each branch."""
