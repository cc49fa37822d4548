"""What a script may do. A command that is in none of these lists is refused."""

MAX_FILE_BYTES = 64 << 20  # of one script
MAX_TOTAL_BYTES = 1 << 30  # of scripts and data files, each counted as often as it is read
MAX_STATEMENTS = 2_000_000
MAX_DEPTH = 16  # of Redirect and Compile
MAX_SECONDS = 300
MAX_MEMORY_BYTES = 4 << 30


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These act on the circuit alone, and take no object's properties and no file's name.
PLAIN_COMMANDS = _words(
    """
    clear clearall calcvoltagebases setkvbase makebuslist reprocessbuses buildy init reset
    allocateloads setloadandgenkv
    """
)
SWITCHING_COMMANDS = _words("open close enable disable select")

# These show, save or draw, and leave the circuit as it is.
REPORTING_COMMANDS = _words(
    """
    save show plot dump help quit ? panel sample about get export fileedit formedit voltages
    currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses totals classes
    userclasses zsc zsc10 zscrefresh ysc zsc012 puvoltages varvalues varnames variable interpolate
    alignfile top rotate vdiff summary di_plot comparecases yearlycurves visualize closedi
    _showcontrolqueue addbusmarker clearbusmarkers uuids cvrtloadshapes nodediff nodelist pstcalc
    relcalc calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads
    exportvviolations allpceatbus allpdeatbus totalpowers giscoords comhelp wait
    """
)

# Options that shape the circuit or its snapshot. The rest serve reports and other modes.
CIRCUIT_OPTIONS = _words(
    """
    hour sec time year tolerance maxiterations miniterations algorithm loadmult genmult %growth
    allowduplicates voltagebases controlmode maxcontroliter allocationfactors cfactors
    numallociterations basefrequency defaultbasefrequency frequency earthmodel longlinecorrection
    pricesignal %normal terminal bus zonelock
    """
)
OBJECT_OPTIONS = _words("object element")
CLASS_OPTIONS = _words("class type")

# option: (the first letters of the values that are refused, why)
REFUSED_VALUES = {
    "cktmodel": ("p", "a positive-sequence circuit is not modelled"),
    "loadmodel": ("a", "a circuit solved as admittances is not modelled: give its loads model=2"),
}

LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
FILE_PROPERTIES = _words("csvfile sngfile dblfile pqcsvfile")
IGNORED_PROPERTIES = _words("debugtrace memorymapping")
# In these classes `action` saves a file, unless it normalises a shape.
SAVING_CLASSES = _words("loadshape tshape priceshape monitor energymeter")
