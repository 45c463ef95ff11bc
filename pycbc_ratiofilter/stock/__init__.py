"""Everything that relies on behaviour PyCBC does not document, pinned by tests/stock."""
