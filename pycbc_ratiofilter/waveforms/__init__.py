"""Template banks as PyCBC reads them, and their waveforms on coarse grids."""
