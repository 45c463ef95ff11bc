"""The method of Murakami, Ghosh and Morisaki.

It is published as "Efficient Reconstruction of Matched-Filter Signal-to-Noise Ratio Time Series
from Nearby Templates for Compact Binary Coalescences Searches".
"""
