"""Signal-consistency tests of ratio-filtered triggers."""
