"""Placing banks: their coverage, their size beside a peer, and a million templates."""
