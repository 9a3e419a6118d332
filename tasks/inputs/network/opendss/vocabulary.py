"""What becomes of each of OpenDSS's commands, options and properties. A command in no list is refused."""

import re

# ruff: noqa: SIM905

DEFINING = "new edit more m ~ batchedit".split()
PLAIN = """enable disable open close calcvoltagebases setkvbase makebuslist reprocessbuses setloadandgenkv reconductor
    remove""".split()
SOLVING = "solve solveall _solvenocontrol _solvepflow allocateloads".split()
# These ask for output, or for work that leaves the circuit as it is.
SKIPPED = """show plot export save dump visualize fileedit formedit doscmd help comhelp about panel summary totals
    voltages currents powers losses sample interpolate cd buscoords latlongcoords giscoords setbusxy addbusmarker
    clearbusmarkers closedi uuids ? get wait init buildy relcalc alignfile di_plot yearlycurves comparecases rotate
    quit seqvoltages seqcurrents seqpowers phaselosses cktlosses classes userclasses zsc zsc10 zsc012 zscrefresh ysc
    puvoltages varvalues varnames variable top vdiff nodediff nodelist cvrtloadshapes pstcalc calcincmatrix
    calcincmatrix_o refine_buslevels calclaplacian exportoverloads exportvviolations allpceatbus allpdeatbus
    totalpowers cleanup finishtimestep next _initsnap _solvedirect _showcontrolqueue""".split()

# Any other option steers a report, a plot, the solver, or a kind of study that is not run here.
OPTIONS = """voltagebases defaultbasefrequency basefrequency frequency loadmult genmult maxcontroliter earthmodel year
    %growth allocationfactors cfactors numallociterations %normal longlinecorrection loadmodel""".split()
REFUSED_OPTIONS = {
    "cktmodel": ("m", "Give the model its three phases."),
    "allowduplicates": ("nf", "Give each element a name of its own."),
}  # unless the value begins with one of these letters

OBSERVERS = ("monitor", "fmonitor")
PROTECTION = ("fuse", "relay", "recloser")  # never trips, or the load that overloads a line would be cut off
METERS = ("energymeter", "sensor")  # load allocation reads them
SHAPES = ("loadshape", "tshape", "priceshape", "growthshape", "xycurve", "spectrum")
GENERATORS = ("generator", "pvsystem", "storage")
TRANSFORMERS = ("transformer", "autotrans")
LINES = ("line", "reactor", "capacitor")  # the last two where they lie between two buses
# By class of control: the property that lists its elements, and the classes that it takes if that is empty. These
# controls rewrite the settings of their elements, so they rest while a model is read.
DER_CONTROLS = {
    "invcontrol": ("derlist", ("pvsystem", "storage")),
    "expcontrol": ("pvsystemlist", ("pvsystem",)),
    "storagecontroller": ("elementlist", ("storage",)),
    "gendispatcher": ("genlist", ("generator",)),
}

WRITING_PROPERTIES = ("debugtrace", "eventlog", "showeventlog", "memorymapping")
LOADING_PROPERTIES = re.compile(r"(user|shaft)(model|data)|dyna(dll|data)")
USUAL_POWER_FACTOR = 0.88  # of a load for which the script gives none
# A rating that the script gives is multiplied by this. It then differs from OpenDSS's placeholder of the same size,
# through whatever line code, geometry or `like` it reaches a line, and from a rating that OpenDSS derives from it.
ENTERED = {"normamps": 1 + 2.0**-40, "emergamps": 1 + 2.0**-39, "emerghkva": 1 + 2.0**-39}
