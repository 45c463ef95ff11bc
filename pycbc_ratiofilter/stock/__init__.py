"""Everything that relies on behaviour PyCBC does not document, pinned by tests/stock."""

from pycbc_ratiofilter.stock.versions import warn_if_untested

# Every command and every part of the library imports this package, and Python runs it only once.
warn_if_untested()
