"""The values that are written: single samples, dense stretches, band edges and ties."""
