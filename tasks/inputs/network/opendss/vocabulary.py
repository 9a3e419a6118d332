"""What becomes of each of OpenDSS's commands, options and properties. A command in no list is refused."""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DEFINING = _words("new edit more m ~ batchedit")
PLAIN = _words(
    "enable disable open close calcvoltagebases setkvbase makebuslist reprocessbuses setloadandgenkv reconductor remove"
)
SOLVING = _words("solve solveall _solvenocontrol _solvepflow allocateloads")
# These ask for output, or for work that leaves the circuit as it is.
SKIPPED = _words(
    """show plot export save dump visualize fileedit formedit doscmd help comhelp about panel summary totals voltages
    currents powers losses sample interpolate cd buscoords latlongcoords giscoords setbusxy addbusmarker
    clearbusmarkers closedi uuids ? get wait init buildy relcalc alignfile di_plot yearlycurves comparecases rotate
    quit seqvoltages seqcurrents seqpowers phaselosses cktlosses classes userclasses zsc zsc10 zsc012 zscrefresh ysc
    puvoltages varvalues varnames variable top vdiff nodediff nodelist cvrtloadshapes pstcalc calcincmatrix
    calcincmatrix_o refine_buslevels calclaplacian exportoverloads exportvviolations allpceatbus allpdeatbus
    totalpowers cleanup finishtimestep next _initsnap _solvedirect _showcontrolqueue"""
)

# Any other option steers a report, a plot, the solver, or a kind of study that is not run here.
OPTIONS = _words(
    """voltagebases defaultbasefrequency basefrequency frequency loadmult genmult controlmode maxcontroliter earthmodel
    year %growth allocationfactors cfactors numallociterations %normal longlinecorrection loadmodel"""
)
REFUSED_OPTIONS = {
    "cktmodel": ("m", "Give the model its three phases."),
    "allowduplicates": ("nf", "Give each element a name of its own."),
}  # unless the value begins with one of these letters

OBSERVERS = _words("monitor fmonitor")
PROTECTION = ("fuse", "relay", "recloser")  # never trips, or the load that overloads a line would be cut off
# These rewrite the settings of what they control, so they rest while a model is read.
DER_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher")
USUAL_POWER_FACTOR = 0.88  # of a load for which the script gives none
METERS = _words("energymeter sensor")  # load allocation reads them
SHAPES = _words("loadshape tshape priceshape growthshape xycurve spectrum")
WRITING_PROPERTIES = _words("debugtrace eventlog showeventlog memorymapping")
INJECTION = re.compile(r"(?i)(load|generator|pvsystem|storage)\.")
LOADING_PROPERTIES = re.compile(r"(user|shaft)(model|data)|dyna(dll|data)")
